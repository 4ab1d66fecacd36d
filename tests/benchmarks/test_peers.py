"""The harness, with the two entrants that need no installing. No test here reads a time."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import SHAPES, simulate
from benchmarks.peers import cases, environments, with_netmev
from benchmarks.peers.__main__ import cells, runs_of
from benchmarks.peers.runs import Run, run
from benchmarks.peers.with_scipy import Likelihood
from benchmarks.tables import write_tables


def paper_tables(small):
    design = simulate("5 nests", 2000 if small else 3000, choices=100_000)
    return {"alternatives": design.alternatives, "choices": design.choices, "arcs": design.arcs}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_papers_algorithm_gives_our_value_and_gradient(shape):
    design = simulate(shape, 2000)
    ours = design.model().bind(design.data())
    value, gradient = ours.value_and_gradient(np.array([design.truth[x] for x in ours.names]))
    theirs = Likelihood(design.alternatives, design.choices, design.arcs)
    their_value, their_gradient = theirs.value_and_gradient(design.truth)
    assert their_value == pytest.approx(value, rel=1e-12)
    assert their_gradient == pytest.approx(dict(zip(ours.names, gradient, strict=True)), abs=1e-7)


def test_the_simulated_destinations_follow_the_model_that_is_fitted():
    tables = cases.destinations(20, 10_000, {"region": (4, 1.5), "kind": (4, 2.0)}, small=False)
    _, estimates, errors = with_netmev.destinations(tables["long"], tables["zones"])()
    truth = pd.Series({"b_time": -1, "b_cost": -0.5, "b_size": 0.7, "mu_region": 1.5, "mu_kind": 2})
    assert ((estimates - truth).abs() < 3 * errors).all()
    chosen = tables["long"].query("chosen == 1")
    assert list(chosen.zone) == list(tables["wide"].choice)
    assert list(tables["long"].query("zone == 7").cost) == list(tables["wide"].cost_7)


def test_two_packages_run_in_their_own_processes_and_agree():
    case = cases.Case("", "paper", paper_tables, cases.CASES["paper"].peers)
    own, peer = runs_of(case, limit=60, alone=False, runs=1)
    assert peer.value == pytest.approx(own.value, rel=1e-12)
    assert peer.small_value == pytest.approx(own.small_value, rel=1e-12)
    assert peer.value != peer.small_value
    assert peer.ratio(own) is not None


def test_a_failure_and_a_time_out_are_reported_as_such(tmp_path):
    entry = cases.Entry("", "scipy")
    assert run(entry, "paper", tmp_path, 60).failure.startswith("failed: FileNotFoundError")
    truth = simulate("5 nests", 2000).truth
    estimates = pd.DataFrame(truth.items(), columns=["name", "value"])
    write_tables(tmp_path / "small", paper_tables(True) | {"estimates": estimates})
    result = run(entry, "paper", tmp_path, 1e-6)
    assert result.failure.startswith("timed out")
    assert not result.seconds


def test_an_absent_python_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("BENCH_PEERS", str(tmp_path))
    monkeypatch.setitem(environments.PINS, "future", ("3.99", ""))
    result = run(cases.Entry("", "scipy", "future"), "paper", tmp_path, 60)
    assert result.failure.startswith("not run: it needs python3.99")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("found", "seconds", "ratio"),
    [
        ({"seconds": [40, 90, 50], "value": -100.001}, "50.0 (40.0 to 90.0, 3 runs)", "25"),
        ({"seconds": [50], "value": -100.2}, "50.0 (one run)", "**disagrees**"),
        ({"seconds": [50], "value": np.nan}, "50.0 (one run)", "**disagrees**"),
        ({"stopped_at": 241.4}, "stopped at 241", "over 120"),
        ({"stopped_at": 240, "small_value": -11}, "stopped at 240", "**disagrees**"),
        ({"failure": "failed: SIGKILL"}, "failed: SIGKILL", ""),
    ],
)
def test_only_a_fit_that_agrees_gets_a_ratio(found, seconds, ratio):
    common = {"peak": 200, "imports": 100, "small_value": -10}
    own = Run("netmev", seconds=[2], value=-100, **common)
    assert cells(Run("peer", **common | found), own)[:2] == [seconds, ratio]
