-- Time as a whole number of its unit. A row with no place in time has no tick.
SELECT *, CASE WHEN $dated THEN $tick END AS tick
FROM ($rows)
