"""Writes the example's data, and ivframe's SQL as two dbt macros. Run it again after an upgrade."""

import subprocess
import sys
from pathlib import Path

import ivframe as iv

HERE = Path(__file__).parent
COLUMNS = ["lw", "s", "expr", "iq", "med", "kww"]


def write_macro(name, sql):
    (HERE / "macros").mkdir(exist_ok=True)
    text = "{% macro " + name + "() %}{% raw %}\n" + sql + "\n{% endraw %}{% endmacro %}\n"
    (HERE / "macros" / f"{name}.sql").write_text(text, encoding="utf-8")


iv.datasets.load("griliches").write_parquet(HERE / "wages.parquet")
write_macro("moments_of_new_rows", iv.moments_sql("new_rows", COLUMNS, robust=True))
macros = subprocess.check_output([sys.executable, "-m", "ivframe", "sql"], text=True)
write_macro("define_iv_macros", macros)
