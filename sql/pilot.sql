-- What the first rows tell, where they may not leave the database.
SELECT $aggregates
FROM (SELECT *, $usable AS is_usable FROM ($prepared) LIMIT $rows)
