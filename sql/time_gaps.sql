-- The distances between successive times, and whether anything is wrong with them.
WITH moments AS (
    SELECT $distinct $panel AS panel, tick, $time AS moment
    FROM ($ticked)
    WHERE tick IS NOT NULL
),
gaps AS (
    SELECT tick - lag(tick) OVER ($partition ORDER BY tick ASC) AS gap, tick, moment
    FROM moments
),
by_gap AS (
    SELECT nullif(gap, 0) AS gap, max(CASE WHEN gap = 0 THEN 1 ELSE 0 END) AS tied,
        count(*) AS n_gaps, min(tick) AS first_tick, min(moment) AS moment,
        min(moment) FILTER (WHERE $fractional) AS fractional_moment
    FROM gaps
    GROUP BY gaps.gap
),
stepped AS (
    SELECT *, coalesce($step, min(gap) OVER ()) AS step FROM by_gap
)
SELECT
    min(first_tick) AS first_tick,
    min(step) AS step,
    min(gap) AS least_gap,
    sum(n_gaps) FILTER (WHERE gap > step) AS n_gaps,
    CAST(min(fractional_moment) AS VARCHAR) AS fractional,
    CAST(min(moment) FILTER (WHERE gap % step <> 0) AS VARCHAR) AS off_step,
    max(tied) AS tied
FROM stepped
