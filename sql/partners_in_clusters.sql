-- Each row with the totals of its cluster: up to its own time (e), and in all (a).
SELECT $time, weight, checksum,
    $scores,
    $earlier,
    $partners
FROM scores
WHERE weight IS NOT NULL
WINDOW $windows
ORDER BY $time ASC
