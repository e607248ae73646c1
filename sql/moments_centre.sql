-- The weighted mean of a column. One of whole numbers gets a whole centre, and so exact sums.
CASE WHEN max(CASE WHEN weight > 0 THEN $x - floor($x) END) = 0
    THEN floor(sum(weight * $x) / sum(weight) + 0.5)
    ELSE sum(weight * $x) / sum(weight)
END AS c$x
