-- Turns sums that stand side by side into a row each.
SELECT $fields, coalesce(CASE slot $values END, 0) AS value
FROM $totals
CROSS JOIN (VALUES $slots) AS slots ($names)
