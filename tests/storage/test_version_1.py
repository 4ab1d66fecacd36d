"""Files of version 1 must open for ever, so these are never written again. Each one's notes hold
what it forecast when it was saved."""

import base64
import json
import shutil
import struct
import zlib
from pathlib import Path

import pytest

import netmev as nm
from tests.simulated import DEMAND, model, nests, panel, result

FOLDER = Path(__file__).with_name("version_1")


def figures(saved, name):
    if name == "labels":
        return {"labels": [str(x) for x in saved.constants.index[-16:]]}
    found = saved.logsums(DEMAND[name]) if name in DEMAND else saved.shares(panel())
    figures = {"forecast": found.tolist()}
    if hasattr(saved, "std_errors"):
        figures["loglikelihood"] = [saved.loglikelihood]
        for kind in "hessian", "robust", "bhhh":
            figures[kind] = saved.std_errors(kind).fillna(-1).tolist()
    if name == "constants":
        figures["intervals"] = saved.intervals(lambda f: f.constants).std_error.tolist()
    return figures


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_it_gives_what_it_gave(path):
    loaded = nm.load(path)
    found = figures(loaded, path.stem)
    assert found.keys() == loaded.notes.keys()
    for key, values in loaded.notes.items():
        assert found[key] == (values if key == "labels" else pytest.approx(values, rel=1e-7))


def test_its_checkpoint_resumes(tmp_path):
    path = shutil.copy(FOLDER / "nested.checkpoint", tmp_path)
    fit = model(network=nests()).fit(panel(), checkpoint=path, progress=False)
    assert fit.loglikelihood == pytest.approx(result("nested").loglikelihood, abs=1e-7)


def test_the_manual_is_enough_to_read_a_covariance():
    content = json.loads((FOLDER / "deep.json").read_text())["content"]
    root = content["estimation"]["covariance"]["robust"]["root"]
    (rows, columns), planes = root["shape"], zlib.decompress(base64.b64decode(root["data"]))
    first = [struct.unpack("<d", planes[i :: rows * columns])[0] for i in range(columns)]
    assert sum(x * x for x in first) == pytest.approx(content["notes"]["robust"][0] ** 2)
