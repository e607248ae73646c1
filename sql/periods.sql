-- A lag is the value exactly that many periods away in the same panel, and NULL across a gap.
SELECT *$lags
FROM (
    SELECT *, (tick - ($first_tick)) // $step AS period
    FROM ($ticked)
)
