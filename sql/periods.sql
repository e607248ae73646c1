-- A lag is the value exactly that many periods away in the same panel, and NULL across a gap.
-- One join serves each distance: a window with a RANGE frame is far slower on a long series.
WITH periods AS (
    SELECT *, (tick - ($first_tick)) // $step AS period
    FROM ($ticked)
)
SELECT periods.*$lags
FROM periods$joins
