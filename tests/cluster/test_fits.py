"""A cluster gives what one machine gives."""

import pickle
from contextlib import nullcontext
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from netmev._cluster import partition
from tests.cluster.trips import (
    KEYS,
    MODES,
    PARAMETERS,
    UTILITY,
    assert_same_fit,
    long_frame,
    nested,
    wide_frame,
    write,
)

FRAME = long_frame()
MIXED = {"b_cost": -1.0, "b_time": -1.0, "b_time_sd": 0.7}


def both(folder, frame=FRAME, **options):
    """On one machine, and in files."""
    files = nm.PartitionedData.from_long(write(frame, folder), **KEYS, **options)
    return nm.ChoiceData.from_long(frame, **KEYS, **options), files


def mixed(draws, utility="b_cost * cost + b_time * time"):
    return nm.Model(utility, ["b_cost", "b_time"], random={"b_time": nm.Normal()}, draws=draws)


def test_a_weighted_panel_whose_partitions_lack_levels_and_alternatives(client, tmp_path):
    data, files = both(tmp_path, person="person", weight="w")
    model = nm.Model(UTILITY, PARAMETERS, network=nested())
    wanted = model.fit(data)
    assert_same_fit(model.fit(data, client=client), wanted)
    fit = model.fit(files, "newton", client=client)
    assert_same_fit(fit, model.fit(data, "newton"))

    # It needs the cluster no longer.
    fit.save(tmp_path / "fit.json")
    for copy in nm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert_allclose(copy.std_errors("robust"), wanted.std_errors("robust"), rtol=1e-5)
    assert_allclose(fit.share_intervals(data), wanted.share_intervals(data), rtol=1e-5)


def test_constants_by_contraction(client, tmp_path):
    data, files = both(tmp_path, person="person", weight="w")
    model = nm.Model("b_cost * cost + b_time * time", ["b_cost", "b_time"], network=nested())
    wanted = model.fit(data, "newton", constants=True)
    fit = model.fit(files, "newton", wanted.params, constants=True, client=client)
    assert fit.loglikelihood == pytest.approx(wanted.loglikelihood, abs=1e-7)
    assert_allclose(fit.constants, wanted.constants, atol=1e-4)
    for kind in "hessian", "robust", "bhhh":
        assert_allclose(fit.std_errors(kind), wanted.std_errors(kind), rtol=1e-3)
    assert_allclose(fit.share_intervals(data), wanted.share_intervals(data), 1e-3, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["room", "no room", "interrupted"])
def test_a_large_model_with_a_ridge(client, tmp_path, monkeypatch, case):
    """Where the workers have room for the Hessian, every parameter has its standard errors."""
    data, files = both(tmp_path, person="person")
    model = nm.Model("a[mode] + b * cost", {"a": nm.Parameter(ridge=1), "b": 0})
    wanted = model.fit(data)
    errors = {kind: wanted.std_errors(kind) for kind in ("hessian", "robust", "bhhh")}
    for name in [
        "_estimation.estimate._MANY",
        "_estimation.estimate.MOST_DENSE",
        "_results.uncertainty.MOST_DENSE",
        "_cluster.likelihood.MOST_DENSE",
        "_cluster.team._LARGE",
    ]:
        monkeypatch.setattr(f"netmev.{name}", 0)
    monkeypatch.setattr("netmev._results.uncertainty._MOST_LEADING", 1)
    room, expected = case == "room", nullcontext()
    if case == "interrupted":
        interrupt = Mock(side_effect=KeyboardInterrupt)
        monkeypatch.setattr("netmev._results.uncertainty._with_dense_diagnosis", interrupt)
        expected = pytest.warns(nm.EstimationWarning, match="Only the leading")
    elif not room:
        real = partition.require_room
        monkeypatch.setattr(partition, "require_room", lambda n, *rest: real(10**6, *rest))
    with expected:
        fit = model.fit(files, start=wanted.params * 1.001, client=client)
    assert_allclose(fit.params, wanted.params, atol=1e-4)
    for kind in errors if room else ["hessian", "robust"]:
        assert_allclose(fit.std_errors(kind), errors[kind] if room else errors[kind].b, rtol=1e-3)


def test_the_value_is_that_of_plain_numpy(client, tmp_path):
    weight = np.exp(-FRAME.cost - 0.5 * FRAME.time)
    wanted = np.log(weight / weight.groupby(FRAME.trip).transform("sum"))[FRAME.chosen].sum()
    model, files = nm.Model("a * cost + b * time", ["a", "b"]), both(tmp_path)[1]
    assert_allclose(model.loglikelihood(files, {"a": -1, "b": -0.5}, client=client), wanted)


def test_rules_and_starts_that_depend_on_columns(client, tmp_path):
    network = nm.Network.cross_nested(
        {"transit": {"bus": 1, "ferry": 1, "rail": "a * income"}, "fast": {"rail": 0.5, "car": 1}},
        mu={"transit": "m[region] + k * (region == 'west') * income", "fast": 1.2},
    )
    model = nm.Model(UTILITY, PARAMETERS | dict.fromkeys(["a", "k", "m"]), network=network)
    data, files = both(tmp_path)
    found, wanted = model.bind(files, client=client), model.bind(data)
    assert found.names == wanted.names
    assert_allclose(found.start, wanted.start, atol=1e-9)
    [rows], [wanted_rows] = found.constraints, wanted.constraints
    assert {*map(tuple, rows.A)} == {*map(tuple, wanted_rows.A)}
    x = wanted.start + 0.05
    assert_allclose(found.value_and_gradient(x)[1], wanted.value_and_gradient(x)[1], atol=1e-9)
    assert_allclose(found.hessian(x), wanted.hessian(x), atol=1e-9)
    assert found.value(x) == found.value(x) == pytest.approx(wanted.value(x), rel=1e-13)
    assert found.value(-x) == -np.inf and np.isnan(found.hessian(-x)).all()
    assert_same_fit(model.fit(files, client=client), model.fit(data))


def test_a_wide_table_with_a_nonlinear_utility(client, tmp_path):
    frame = wide_frame(FRAME)
    options = {"alternatives": MODES, "choice": "mode", "available": {"ferry": "has_ferry"}}
    utility = {x: f"b_cost * (cost_{x} + wtp * time_{x}) + k * {x == 'ferry':d}" for x in MODES}
    model = nm.Model(utility, ["b_cost", "wtp", "k"])
    data = nm.ChoiceData.from_wide(frame, **options, weight="w")
    files = nm.PartitionedData.from_wide(write(frame, tmp_path), **options, weight="w")
    wanted = model.fit(data)
    assert_same_fit(model.fit(data, client=client), wanted)
    assert_same_fit(model.fit(files, client=client), wanted)


def test_tables_with_situations_that_recur_in_every_partition(client, tmp_path):
    random = np.random.default_rng(1)
    goods = pd.DataFrame({"good": range(6), "size": random.uniform(size=6)})
    shops = pd.DataFrame({"shop": list("abcd"), "rich": [0, 1, 0, 1]})
    offers = shops[["shop"]].merge(goods[["good"]], "cross").iloc[1:]
    offers["price"] = random.uniform(size=len(offers))
    sales = offers.sample(400, replace=True, random_state=0, ignore_index=True).drop(
        columns="price"
    )
    sales = sales.assign(n=random.integers(3, size=400), age=random.integers(3, size=400))
    options = {"choice": "good", "alternative": "good", "situation": "shop", "count": "n"}
    options |= {"alternatives": goods, "situations": shops}
    model = nm.Model("b[rich] * price + c * size * age", ["b", "c"])
    data = nm.ChoiceData.from_tables(sales, offers=offers, **options)
    files = nm.PartitionedData.from_tables(
        write(sales, tmp_path / "sales", "index"),
        offers=write(offers, tmp_path / "offers", "good"),
        **options,
    )
    wanted = model.fit(data)
    assert_same_fit(model.fit(data, client=client), wanted)
    assert_same_fit(model.fit(files, client=client), wanted)


def test_a_partition_with_only_loose_alternatives_or_no_choices(client, tmp_path):
    late = FRAME.trip >= 300
    loose = FRAME[~late | ~FRAME.transit]
    model = nm.Model("b * cost", ["b"], network=nested(1.5))
    for frame in loose, FRAME.assign(chosen=FRAME.chosen & ~late):
        write(frame, tmp_path, files=2)
        files = nm.PartitionedData.from_long(tmp_path, **KEYS)
        wanted = model.loglikelihood(nm.ChoiceData.from_long(frame, **KEYS), {"b": -1})
        assert_allclose(model.loglikelihood(files, {"b": -1}, client=client), wanted, rtol=1e-13)


def test_a_mixed_panel_from_its_default_start(client, tmp_path):
    data, files = both(tmp_path, person="person", weight="w")
    model = nm.Model(UTILITY, PARAMETERS, random={"b_time": nm.Normal()}, draws=nm.Draws(count=64))
    assert_same_fit(model.fit(files, client=client), model.fit(data), 1e-5)


def test_default_draws_are_centred_on_the_workers(client, tmp_path):
    data, files = both(tmp_path, person="person", weight="w")
    model = nm.Model(UTILITY, PARAMETERS, random={"b_time": nm.Normal()})
    there, here = model.fit(files, client=client), model.fit(data)
    assert there.converged and "centred" in there.summary()
    assert ((there.params - here.params).abs() / here.std_errors()).max() < 0.05
    value = model.loglikelihood(files, here.params, client=client)
    assert value == pytest.approx(here.loglikelihood, abs=1e-6)
    assert value == pytest.approx(model.loglikelihood(data, here.params), rel=1e-14)


def test_the_error_of_shared_draws_is_common_to_the_partitions(client, tmp_path):
    data, model = both(tmp_path, person="person")[0], mixed(nm.Draws(count=64, shared=True))
    assert_same_fit(model.fit(data, start=MIXED, client=client), model.fit(data, start=MIXED), 1e-4)


@pytest.mark.parametrize("person", ["person", None])
@pytest.mark.parametrize("kind", ["mlhs", "halton", "array"])
def test_draws_stay_with_their_owners(client, tmp_path, kind, person):
    frame = FRAME.assign(person=FRAME.person.str[::-1])  # so that the files interleave in rank
    draws = nm.Draws("mlhs", 8) if kind == "mlhs" else nm.Draws("halton", 8, scramble=False)
    if kind == "array":
        shape = frame[person or "trip"].nunique(), 8, 1
        draws = nm.Draws.from_array(np.random.default_rng(0).uniform(size=shape))
    model, (data, files) = mixed(draws), both(tmp_path, frame, person=person)
    wanted = model.loglikelihood(data, MIXED)
    for source in data, files:
        assert_allclose(model.loglikelihood(source, MIXED, client=client), wanted, rtol=1e-12)


@pytest.mark.parametrize("index", ["stored", "repeated", "none"])
def test_wide_rows_have_the_labels_that_pandas_gives_them(client, tmp_path, index):
    frame = wide_frame(FRAME).sample(frac=1, random_state=0)
    frame.index = frame.index % 7 if index == "repeated" else frame.index
    write(frame, tmp_path, "person", index=index != "none")
    options = {"alternatives": MODES, "choice": "mode", "available": {"ferry": "has_ferry"}}
    model = mixed(nm.Draws(count=4), {x: f"b_cost * cost_{x} + b_time * time_{x}" for x in MODES})
    wanted = model.loglikelihood(
        nm.ChoiceData.from_wide(pd.read_parquet(tmp_path), **options), MIXED
    )
    files = nm.PartitionedData.from_wide(tmp_path, **options)
    assert_allclose(model.loglikelihood(files, MIXED, client=client), wanted, rtol=1e-12)


def test_a_hybrid_model_starts_from_all_the_answers(client, tmp_path):
    data, files = both(tmp_path, person="person")
    model = nm.Model(
        "b_cost * cost + (b_time + g * haste) * time",
        ["b_cost", "b_time", "g", "level", "noise", "load", "low", "high"],
        random={"haste": nm.Latent()},
        indicators={
            "answer": nm.NormalIndicator("level + haste", "noise"),
            "rating": nm.OrderedIndicator("load * haste", ["low", "high"]),
        },
        draws=nm.Draws(count=32),
    )
    found, wanted = model.bind(files, client=client), model.bind(data)
    assert_allclose(found.start, wanted.start, rtol=1e-3)  # its plain fit is rough
    assert_allclose(found.value(wanted.start), wanted.value(wanted.start), rtol=1e-12)


def test_folders_named_for_a_column_supply_it(client, tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["region"])
    model, files = nm.Model(UTILITY, PARAMETERS), nm.PartitionedData.from_long(tmp_path, **KEYS)
    found, wanted = (
        model.bind(files, client=client),
        model.bind(nm.ChoiceData.from_long(FRAME, **KEYS)),
    )
    assert found.names == wanted.names
    assert_allclose(found.hessian(wanted.start), wanted.hessian(wanted.start), atol=1e-9)


def test_a_network_with_a_cycle_starts_where_its_values_are_finite(client):
    rows = [("r", "a"), ("r", "car"), ("r", "bike"), ("a", "bus"), ("b", "rail"), ("b", "ferry")]
    arcs = pd.DataFrame([*rows, ("a", "b"), ("b", "a")], columns=["parent", "child"])
    network = nm.Network.from_arcs(arcs.assign(alpha=[1] * 6 + ["loop", 5]), 1.5)
    model = nm.Model("b * cost", ["b", "loop"], network=network)
    data = nm.ChoiceData.from_long(FRAME, **KEYS)
    found, wanted = model.bind(data, client=client), model.bind(data)
    assert_allclose(found.start, wanted.start)
    assert_allclose(found.hessian(wanted.start), wanted.hessian(wanted.start), rtol=1e-9)


def test_a_large_fit_warms_up_on_a_sample_and_resumes_on_one_machine(client, tmp_path):
    random = np.random.default_rng(0)
    homes = pd.DataFrame({"home": range(4000), "x": random.uniform(size=4000)})
    shops = pd.DataFrame({"shop": range(1200), "y": np.linspace(0, 1, 1200)})
    near = np.clip(1200 * (homes.x + random.laplace(0, 0.1, 4000)), 0, 1199).astype(int)
    data = nm.ChoiceData.from_tables(
        pd.DataFrame({"home": homes.home, "shop": near}),
        alternatives=shops,
        situations=homes,
        choice="shop",
        alternative="shop",
        situation="home",
    )
    model = nm.Model("b * abs(x - y)", ["b"])
    whole = model.bind(data, client=client)
    assert 0.04 < whole._objective.thinned(16).value(np.array([-5.0])) / whole.value([-5]) < 0.09
    found = model.fit(data, "newton", client=client, checkpoint=tmp_path / "best.json")
    resumed = model.fit(data, "newton", checkpoint=tmp_path / "best.json", progress=False)
    assert_same_fit(found, resumed)
    assert resumed.history.loglikelihood[1] == found.history.loglikelihood[1]


@pytest.mark.parametrize("person", ["family", None])
def test_ranks_in_tables_with_situations_where_nobody_chose(client, tmp_path, person):
    trips = pd.DataFrame({"trip": range(600), "family": np.arange(600)[::-1] // 10})
    offers, made = FRAME[["trip", "mode", "cost", "time"]], FRAME[FRAME.chosen & (FRAME.trip > 9)]
    made = made[["trip", "mode"]].assign(group=made.trip // 10)
    options = {"alternatives": pd.DataFrame({"mode": MODES}), "offers": offers, "person": person}
    options |= {"choice": "mode", "alternative": "mode", "situation": "trip"}
    files = nm.PartitionedData.from_tables(
        write(made, tmp_path / "made", "group"),
        situations=write(trips, tmp_path / "trips"),
        **options,
    )
    model = mixed(nm.Draws("halton", 4, scramble=False))
    wanted = model.loglikelihood(
        nm.ChoiceData.from_tables(made, situations=trips, **options), MIXED
    )
    assert_allclose(model.loglikelihood(files, MIXED, client=client), wanted, rtol=1e-12)
