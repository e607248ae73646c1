-- A dropped row has a NULL weight and so NULL scores, which every sum skips.
WITH weighted AS (
    SELECT *, CASE WHEN $usable THEN $weight END AS weight
    FROM ($prepared)$join
),
centred AS (
    SELECT *, $columns
    FROM weighted
),
combined AS (
    SELECT *, $combinations
    FROM centred
),
scores AS (
    SELECT *,
        CASE WHEN weight IS NOT NULL THEN 1 END AS n_rows,
        weight * probe * probe AS checksum,
        $scores
    FROM combined
)
