-- Each column's weighted total at each level of an absorbed effect.
SELECT $keys,
    $totals
FROM scores
WHERE weight IS NOT NULL
GROUP BY $keys
