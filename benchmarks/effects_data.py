"""Makes the files with fixed effects: `python effects_data.py PATH DESIGN PLAIN_FILE SEED`."""

import subprocess
import sys
from pathlib import Path

import data

SPELLS, MOVERS = 10, 0.1


def files(design, rows):
    """`crossed` has 10,000 by 200 levels. `workers` has a worker to 10 rows and a firm to 100."""
    paths = []
    for seed, plain in enumerate(
        data.files(min(rows, data.ROWS_PER_FILE)) * max(1, rows // data.ROWS_PER_FILE)
    ):
        paths.append(data.FOLDER / f"{design}-{min(rows, data.ROWS_PER_FILE)}-{seed}.parquet")
        if not paths[-1].exists():
            subprocess.run(
                [sys.executable, __file__, paths[-1], design, plain, str(seed)], check=True
            )
    return [str(path) for path in paths]


def write(path, design, plain, seed):
    import numpy as np
    import polars as pl

    frame = pl.read_parquet(plain, columns=["y", "d", *data.controls(), *data.INSTRUMENTS])
    rng, rows = np.random.default_rng(seed), frame.height
    if design == "crossed":
        first, second = rng.integers(10_000, size=rows), rng.integers(200, size=rows)
    else:
        places = rng.permutation(rows)
        first, firms = places // SPELLS, rows // SPELLS // 10
        home, away = rng.integers(firms, size=(2, rows // SPELLS))
        has_moved = (rng.random(rows // SPELLS) < MOVERS)[first] & (places % SPELLS >= SPELLS // 2)
        second = np.where(has_moved, away[first], home[first])
    effects = np.sin(first) + np.cos(second)
    partial = path.with_suffix(".partial")
    frame.with_columns(pl.col("y", "d", "x1") + effects, a=first, b=second).write_parquet(partial)
    partial.replace(path)


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2], sys.argv[3], int(sys.argv[4]))
