-- The macros last as long as the connection, so the hook defines them on each run.
{{ config(materialized='table', pre_hook='{{ define_iv_macros() }}') }}

with workers as (
    select * from {{ ref('wages') }}
)

select *
from iv_tsls(
    'workers', 'lw',
    exog := ['s', 'expr'], endog := ['iq'], instruments := ['med', 'kww'],
    vcov := 'robust'
)
