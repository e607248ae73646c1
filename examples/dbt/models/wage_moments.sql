-- Each run appends the moment table of the years that are new, and reads no older row.
{{ config(materialized='incremental', incremental_strategy='append') }}

with new_rows as (
    select *
    from {{ ref('wages') }}
    {% if is_incremental() %}
    where year > (select coalesce(max(through_year), 0) from {{ this }})
    {% endif %}
),

batch as (
    select max(year) as through_year
    from new_rows
)

select batch.through_year, moments.*
from batch
cross join ({{ moments_of_new_rows() }}) as moments
where batch.through_year is not null
