-- The model's terms and keys. `tag` hashes the keys, so that a change in them shows in the sums.
SELECT *$tag
FROM (
    SELECT $columns
    FROM ($rows)
    WHERE $condition
)
