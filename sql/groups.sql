-- A result for each pattern of observed equations, or for each row of a wide matrix.
GROUP BY $keys
ORDER BY $order
LIMIT $limit
