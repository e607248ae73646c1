-- The sum of outer products, one group to a row of the matrix: a wide model has too many
-- entries to plan an aggregate for each.
SELECT count(n_rows) AS n_groups, sum(n_rows) AS n_rows, sum(checksum) AS checksum,
    $products$census
FROM (
    SELECT *, unnest(range($width)) AS position, unnest([$scores]) AS score
    FROM $relation
)
