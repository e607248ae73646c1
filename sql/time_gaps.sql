-- The distances between successive times, and an example of each thing that can be wrong.
WITH moments AS (
    SELECT $panel AS panel, tick, min($time) AS moment,
        count(*) FILTER (WHERE $counted) > 1 AS repeated,
        bool_or($fractional) AS fractional
    FROM ($ticked)
    WHERE tick IS NOT NULL
    GROUP BY 1, 2
),
gaps AS (
    SELECT nullif(tick - lag(tick) OVER ($partition ORDER BY tick ASC), 0) AS gap, *
    FROM moments
),
by_gap AS (
    SELECT gap, count(*) AS n_gaps, min(tick) AS first_tick, min(moment) AS moment,
        min(moment) FILTER (WHERE fractional) AS fractional_moment,
        min({'panel': panel, 'moment': moment}) FILTER (WHERE repeated) AS repeated
    FROM gaps
    GROUP BY gap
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
    CAST(min(repeated).moment AS VARCHAR) AS repeated_time,
    CAST(min(repeated).panel AS VARCHAR) AS repeated_panel
FROM stepped
