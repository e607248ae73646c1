-- Each total after a 1 and before those of the periods just earlier. If one of them is absent,
-- `whole` is NULL and the period adds nothing.
, $name AS (
    SELECT lag_0.n_rows, lag_0.checksum, CASE WHEN $complete THEN 1e0 END AS whole,
        $scores
    FROM $totals AS lag_0$joins
)
