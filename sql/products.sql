-- The upper triangle of the sum of outer products, one aggregate to an entry.
SELECT count(n_rows) AS n_groups, sum(n_rows) AS n_rows, sum(checksum) AS checksum,
    $products$census
FROM $relation
