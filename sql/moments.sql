-- A moment table of format 1. The first pass finds the centres, and the next sums about them.
WITH iv_doubles AS (
    SELECT $doubles
    FROM $table AS source_rows
),
iv_rows AS (
    -- A dropped row has a NULL weight.
    SELECT *, CASE WHEN is_complete = 1 AND w > 0 THEN w END AS weight
    FROM (SELECT *, CASE WHEN $complete THEN 1 ELSE 0 END AS is_complete FROM iv_doubles) AS judged
),
iv_census AS (
    SELECT $counts, $centres
    FROM iv_rows
),
iv_centred AS (
    SELECT $centred
    FROM iv_rows CROSS JOIN iv_census
    WHERE weight IS NOT NULL
),
iv_values AS ($branches)
SELECT $version AS format_version,
    sum(
        CASE WHEN kind <> 'cluster_sum' THEN sin(
            1 + i + 3 * j + 7 * k + 13 * l
            + CASE WHEN value = 0 THEN 0 ELSE ln(abs(value)) + sign(value) END
        ) END
    ) OVER () AS checksum,
    kind, label, label_2, i, j, k, l, value
FROM iv_values
WHERE j >= k AND (value <> 0 OR kind NOT IN ($complaints))
