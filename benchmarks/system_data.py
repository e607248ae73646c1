"""Makes the systems' Parquet files: `python system_data.py PATH SHAPE ROWS EQUATIONS HOLES`.

Each equation has three regressors of its own, and the errors have a correlation of 0.5.
"""

import subprocess
import sys
from pathlib import Path

from data import FOLDER

REGRESSORS = ("a", "b", "c")


def file(shape, rows, equations, holes):
    """A "wide" or a "long" table of this many periods, with a share of `holes` in each equation."""
    FOLDER.mkdir(exist_ok=True)
    path = FOLDER / f"{shape}-{rows}x{equations}-{holes}.parquet"
    if not path.exists():
        arguments = map(str, (path, shape, rows, equations, holes))
        subprocess.run([sys.executable, __file__, *arguments], check=True)
    return str(path)


def write(path, shape, rows, equations, holes):
    import numpy as np
    import polars as pl

    rng = np.random.default_rng(0)
    shared, parts = rng.normal(size=rows), []
    for _ in range(equations):
        x = {name: rng.normal(size=rows) for name in REGRESSORS}
        y = 1 + sum(x.values()) + shared + rng.normal(size=rows)
        y[rng.random(rows) < holes] = np.nan
        parts.append(pl.DataFrame({"y": y, **x}, nan_to_null=True))
    if shape == "wide":
        frame = pl.DataFrame(
            [c.alias(f"{c.name}{i}") for i, part in enumerate(parts) for c in part]
        )
    else:
        units = (part.with_columns(unit=i, t=pl.int_range(rows)) for i, part in enumerate(parts))
        frame = pl.concat(units).drop_nulls().sample(fraction=1, shuffle=True, seed=0)
    partial = path.with_suffix(".partial")
    frame.write_parquet(partial)
    partial.replace(path)


if __name__ == "__main__":
    path, shape, rows, equations, holes = sys.argv[1:]
    write(Path(path), shape, int(rows), int(equations), float(holes))
