-- The first period that comes twice in one panel.
WITH repeats AS (
    SELECT $panel AS panel, tick, min($time) AS moment
    FROM ($ticked)
    WHERE tick IS NOT NULL AND $counted
    GROUP BY 1, 2
    HAVING count(*) > 1
)
SELECT CAST(moment AS VARCHAR) AS repeated_time, CAST(panel AS VARCHAR) AS repeated_panel
FROM repeats
ORDER BY panel ASC, tick ASC
LIMIT 1
