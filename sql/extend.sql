SELECT *, $columns
FROM ($rows)
