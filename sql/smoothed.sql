-- Each total is spread over the periods after it, by time value, so that gaps count.
-- Lag 0 has half its weight, because the products below are added to their transpose.
, ${name}_kernel AS (
    SELECT unnest(range($lags)) AS lag, unnest($weights) AS share
),
${name}_spread AS (
    SELECT $series period + lag AS period,
        $spread
    FROM $totals CROSS JOIN ${name}_kernel
    GROUP BY $series period + lag
),
$name AS (
    SELECT * FROM $totals JOIN ${name}_spread USING ($keys)
)
