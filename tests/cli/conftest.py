import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from netmev._cli import main


@pytest.fixture
def netmev(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NETMEV_TRACEBACK", "1")

    def run(line, *more, code=0):
        found = main([*line.split(), *more])
        out, err = capsys.readouterr()
        assert found == code, err
        return SimpleNamespace(out=out, err=err, table=lambda: pd.read_csv(io.StringIO(out)))

    return run


@pytest.fixture
def survey(netmev):
    """Writes trips.csv and m.toml, and gives what they were made from."""
    rng, trips = np.random.default_rng(0), 150
    frame = pd.DataFrame(
        {
            "who": np.repeat(np.arange(trips) // 5, 3),
            "trip": np.repeat(range(trips), 3),
            "mode": [1, 2, 3] * trips,
            "kind": ["road", "road", "rail"] * trips,
            "cost": rng.uniform(1, 4, 3 * trips).round(2),
        }
    )
    for name, values in ("age", rng.normal(size=30).round(2)), ("agree", rng.integers(1, 4, 30)):
        frame[name] = values[frame.who]
    utility = rng.gumbel(size=len(frame)) - frame.cost
    frame["chosen"] = 1 * (utility == utility.groupby(frame.trip).transform("max"))
    frame.to_csv("trips.csv", index=False)
    data = """[data]
layout = "long"
file = "trips.csv"
situation = "trip"
alternative = "mode"
chosen = "chosen"
person = "who"
"""
    logit = '[model]\nutility = "b * cost"\nparameters = ["b"]\n'
    Path("m.toml").write_text(data + logit)
    keys = {"situation": "trip", "alternative": "mode", "chosen": "chosen", "person": "who"}
    return SimpleNamespace(frame=frame, data=data, logit=logit, keys=keys)
