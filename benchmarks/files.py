"""Robust 2SLS on the same rows, saved in different ways: `python files.py [MILLIONS_OF_ROWS]`."""

import gzip
import subprocess
import sys
from dataclasses import replace

import contenders
import data
from harness import measure, print_header, print_row, simulated

ROWS_PER_FILE = 1_000_000
FILES = {
    "CSV": "clean.csv",
    "CSV, gzipped": "clean.csv.gz",
    "CSV, UTF-16": "wide.csv",
    "CSV, cp1252 with decimal commas": "european.csv",
    "Stata": "stata.dta",
}


def write():
    import polars as pl
    import pyreadstat

    frame = pl.read_parquet(data.files(ROWS_PER_FILE)).drop("t", "firm")
    frame = frame.with_columns(pl.col(pl.Float64).round(6))
    clean, gzipped, wide, european, stata = (data.FOLDER / name for name in FILES.values())
    text = frame.write_csv()
    clean.write_text(text)
    gzipped.write_bytes(gzip.compress(text.encode(), 1))
    wide.write_text(text, "utf-16")
    german = frame.with_columns(pl.col("state") + "ü").write_csv(separator=";", decimal_comma=True)
    european.write_text(f"Löhne\n\n{german}Quelle: simuliert\n", "cp1252")
    pyreadstat.write_dta(frame, stata)


def main(millions):
    if not all((data.FOLDER / name).exists() for name in FILES.values()):
        # In a process of its own, whose peak memory no later child inherits.
        subprocess.run([sys.executable, __file__, "write"], check=True)
    print_header("Saved as", "Seconds", "GB")
    for label, name in FILES.items():
        files = [str(data.FOLDER / name)] * millions
        found = measure(replace(simulated(ROWS_PER_FILE), files=files, repeats=1), "files.py")
        print_row(label, f"{found['seconds']:.1f}", f"{found['gigabytes']:.2f}")


if __name__ == "__main__":
    argument = sys.argv[1] if sys.argv[1:] else "2"
    if argument.isdigit():
        main(int(argument))
    elif argument == "write":
        write()
    else:  # a job from `measure`, on the paths themselves
        contenders.main(contenders={"ivframe": lambda job: contenders.ivframe(job, list)})
