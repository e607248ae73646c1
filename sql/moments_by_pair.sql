-- Each row once for each pair of columns, with their weighted product, which OFFSET has computed once.
(
    SELECT *, $weight * CASE i $choices ELSE 1 END * CASE j $choices ELSE 1 END AS pair
    -- With no row at all, each pair must still have its sums.
    FROM iv_census LEFT JOIN iv_centred ON true
    CROSS JOIN (VALUES $pairs) AS pairs (i, j)
    OFFSET 0
) AS paired
