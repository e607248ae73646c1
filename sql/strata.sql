-- A row outside the subpopulation belongs to the design, whatever the model's columns hold.
SELECT stratum, $psus AS n_psus, min($fpc) AS least_fpc, max($fpc) AS most_fpc,
    count_if(member AND $weight > 0) AS n_used, count(*) AS n_rows, sum($weight) AS population
FROM (SELECT *, e0 = 1 AS member FROM ($prepared))
WHERE $designed AND $weight >= 0 AND (NOT member OR ($complete))
GROUP BY stratum
ORDER BY stratum ASC
