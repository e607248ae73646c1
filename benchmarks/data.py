"""Makes the benchmarks' Parquet files: `python data.py PATH ROWS SEED CONTROLS INSTRUMENTS`."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent / ".data"
ROWS_PER_FILE = 10_000_000
CLUSTERS = 1_000_000
LEVELS = 500


def controls(count=6):
    return [f"x{i}" for i in range(1, count + 1)]


def instruments(count=4):
    return [f"z{i}" for i in range(1, count + 1)]


INSTRUMENTS = instruments()


def files(rows, n_controls=6, n_instruments=4):
    """Files that hold `rows` rows in all, each from its own seed. They are made once."""
    FOLDER.mkdir(exist_ok=True)
    paths, shape = [], n_controls if n_instruments == 4 else f"{n_controls}x{n_instruments}"
    for seed, start in enumerate(range(0, rows, ROWS_PER_FILE)):
        count = min(ROWS_PER_FILE, rows - start)
        paths.append(FOLDER / f"{count}x{shape}-{seed}.parquet")
        if not paths[-1].exists():
            # In a process of its own, whose peak memory no later child inherits.
            arguments = map(str, (paths[-1], count, seed, n_controls, n_instruments))
            subprocess.run([sys.executable, __file__, *arguments], check=True)
    return [str(path) for path in paths]


def with_factor(rows):
    """The same rows with one factor, as integers in `county` and as text in `county_name`."""
    (plain,) = files(rows)
    path = Path(plain).with_suffix(".factor.parquet")
    if not path.exists():
        subprocess.run([sys.executable, __file__, path, plain], check=True)
    return [str(path)]


def write_with_factor(path, plain):
    import polars as pl

    county, partial = pl.col("g") % LEVELS, path.with_suffix(".partial")
    frame = pl.read_parquet(plain, columns=["y", "d", *controls(), *INSTRUMENTS, "g"])
    frame.with_columns(county=county, county_name=pl.format("c{}", county)).write_parquet(partial)
    partial.replace(path)


def write(path, rows, seed, n_controls, n_instruments):
    import numpy as np
    import polars as pl

    rng = np.random.default_rng(seed)
    x = {name: rng.normal(size=rows) for name in controls(n_controls)}
    z = {name: rng.normal(size=rows) for name in instruments(n_instruments)}
    confounder = rng.normal(size=rows)
    d = 0.3 * sum(z.values()) + 0.2 * sum(x.values()) + confounder + rng.normal(size=rows)
    error = (confounder + rng.normal(size=rows)) * np.sqrt(0.5 + z["z1"] ** 2)
    y = 1 + 0.5 * d + 0.3 * sum(x.values()) + error
    keys = {"g": rng.integers(CLUSTERS, size=rows), "t": seed * rows + rng.permutation(rows)}
    partial = path.with_suffix(".partial")
    frame = pl.DataFrame({"y": y, "d": d, **x, **z, **keys})
    text_keys = {"firm": pl.format("f{}", "g"), "state": pl.format("s{}", pl.col("g") % 50)}
    frame.with_columns(**text_keys).write_parquet(partial)
    partial.replace(path)


if __name__ == "__main__":
    target, *settings = sys.argv[1:]
    if len(settings) == 1:
        write_with_factor(Path(target), *settings)
    else:
        write(Path(target), *map(int, settings))
