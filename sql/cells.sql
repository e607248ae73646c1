-- The weight in each combination of the absorbed effects' levels. One that repeats is no singleton.
SELECT $keys, sum($weight) AS weight, sum($repeats) AS repeats
FROM ($prepared)
WHERE $usable
GROUP BY $keys
