"""Reading a million rows beside pandas, and the command's start: python -m benchmarks.files"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import netmev as nm

from .measure import machine, print_row, seconds

ROWS, RUNS = 1_000_000, 7


def survey() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "trip": np.arange(ROWS) // 4,
            "mode": np.tile(["car", "bus", "train", "air"], ROWS // 4),
            "chosen": np.eye(4, dtype=int)[rng.integers(4, size=ROWS // 4)].ravel(),
            "cost": rng.uniform(0, 200, ROWS).round(2),
            "time": rng.integers(5, 600, ROWS),
            "comfort": rng.normal(size=ROWS),
            "income": rng.integers(10, 200, ROWS),
        }
    )


def main() -> None:
    print(machine())
    frame = survey()
    gaps = frame.assign(cost=frame.cost.where(frame.time > 50))
    # The table, how it is written, and what pandas has to be told. `read_table` is told nothing.
    forms = {
        "CSV": (frame, {}, {}),
        "CSV with NA": (gaps, {"na_rep": "NA"}, {}),
        "Small integers and tabs": (frame.select_dtypes(int) % 10, {"sep": "\t"}, {"sep": "\t"}),
        "Spaces": (frame, {"sep": " "}, {"sep": r"\s+"}),
        "Semicolons and decimal commas": (frame, *[{"sep": ";", "decimal": ","}] * 2),
        "gzip": (frame, *[{"compression": {"method": "gzip", "compresslevel": 1}}] * 2),
    }
    print_row(f"{ROWS:,} rows", "`read_table`", "`pandas.read_csv`", "Ratio", heading=True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        for name, (table, written, told) in forms.items():
            table.to_csv(path, index=False, **written)
            ours, theirs = partial(nm.read_table, path), partial(pd.read_csv, path, **told)
            pd.testing.assert_frame_equal(ours(), theirs())
            pairs = [(seconds(ours), seconds(theirs)) for _ in range(RUNS)]
            times = (f"{median(side):.2f} s" for side in zip(*pairs, strict=True))
            print_row(name, *times, f"{median(own / other for own, other in pairs):.2f}")

    print_row("Command", "Time", heading=True)
    for arguments in ["-c", "pass"], ["-m", "netmev", "--help"]:
        run = partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)
        print_row(
            f"`python {' '.join(arguments)}`", f"{median(seconds(run) for _ in range(RUNS)):.3f} s"
        )


if __name__ == "__main__":
    main()
