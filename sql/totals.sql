-- The scores added up within each cluster or period. Several clusterings are grouping sets.
, totals AS (
    SELECT $keys, count(*) AS n_rows, sum(checksum) AS checksum,
        $totals
    FROM scores
    WHERE weight IS NOT NULL
    GROUP BY $groups
)
