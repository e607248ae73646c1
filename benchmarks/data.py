"""Makes the benchmarks' Parquet files: `python data.py PATH ROWS SEED [CONTROLS]`."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent / ".data"
ROWS_PER_FILE = 10_000_000
CLUSTERS = 1_000_000
INSTRUMENTS = [f"z{i}" for i in range(1, 5)]


def controls(count=6):
    return [f"x{i}" for i in range(1, count + 1)]


def files(rows, n_controls=6):
    """Files that hold `rows` rows in all, each from its own seed. They are made once."""
    FOLDER.mkdir(exist_ok=True)
    paths = []
    for seed, start in enumerate(range(0, rows, ROWS_PER_FILE)):
        count = min(ROWS_PER_FILE, rows - start)
        paths.append(FOLDER / f"{count}x{n_controls}-{seed}.parquet")
        if not paths[-1].exists():
            # In a process of its own, whose peak memory no later child inherits.
            arguments = map(str, (paths[-1], count, seed, n_controls))
            subprocess.run([sys.executable, __file__, *arguments], check=True)
    return [str(path) for path in paths]


def write(path, rows, seed, n_controls):
    import numpy as np
    import polars as pl

    rng = np.random.default_rng(seed)
    x = {name: rng.normal(size=rows) for name in controls(n_controls)}
    z = {name: rng.normal(size=rows) for name in INSTRUMENTS}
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
    write(Path(sys.argv[1]), *map(int, sys.argv[2:]))
