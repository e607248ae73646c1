-- Whether the times fall on whole days, and on one day of each month.
SELECT
    min(CAST(clock AS TIME)) = max(CAST(clock AS TIME)) AS daily,
    min(day(clock)) = max(day(clock)) OR bool_and(day(clock) = day(last_day(clock))) AS monthly
FROM (SELECT $clock AS clock FROM ($rows))
WHERE clock IS NOT NULL
