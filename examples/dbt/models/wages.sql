-- Stands for a table that grows. `--vars 'through: 70'` shows it as it was in 1970.
select *
from 'wages.parquet'
where year <= {{ var('through', 99) }}
