-- Each row with the kernel-weighted totals of the periods up to its own (e), and around it (a).
, kernel AS (
    SELECT unnest(range(-$last_lag, $last_lag + 1)) AS lag,
        unnest($earlier_shares) AS earlier,
        unnest($shares) AS share
),
spread AS (
    SELECT $series period + lag AS period,
        $sums
    FROM totals CROSS JOIN kernel
    GROUP BY $series period + lag
)
SELECT scores.$time, weight, checksum,
    $columns
FROM scores JOIN spread USING ($keys)
WHERE weight IS NOT NULL
ORDER BY scores.$time ASC
