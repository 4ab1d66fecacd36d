"""Tables handed to another process as plain arrays, which every version of pandas reads alike."""

from pathlib import Path

import numpy as np
import pandas as pd

Tables = dict[str, pd.DataFrame]


def write_tables(folder: Path, tables: Tables) -> None:
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        columns = {
            key: x.to_numpy(str if x.dtype.kind == "O" else None) for key, x in table.items()
        }
        np.savez(folder / f"{name}.npz", **columns)


def read_table(path: Path) -> pd.DataFrame:
    with np.load(path) as columns:
        return pd.DataFrame(dict(columns), copy=False)
