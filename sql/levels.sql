-- Each factor's levels in the estimation sample. The limit stops a factor that has too many.
SELECT count(*) AS n_rows, sum(tag) AS tags, grouping($first) = 0 AS is_first, $factors
FROM ($prepared)
WHERE $usable
GROUP BY GROUPING SETS ($sets)
LIMIT $limit
