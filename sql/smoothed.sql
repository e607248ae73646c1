-- Each total is spread over the periods after it, by time value, so that gaps count.
-- Lag 0 has half its weight, because the products below are added to their transpose.
, kernel AS (
    SELECT unnest(range($lags)) AS lag, unnest($weights) AS share
),
spread AS (
    SELECT $series period + lag AS period,
        $spread
    FROM totals CROSS JOIN kernel
    GROUP BY $series period + lag
),
smoothed AS (
    SELECT * FROM totals JOIN spread USING ($keys)
)
