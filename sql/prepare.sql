-- The model's terms and keys.
SELECT $columns
FROM ($rows)
WHERE $condition
