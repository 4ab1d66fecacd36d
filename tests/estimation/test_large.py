"""The searches for large models, held to the dense one on models small enough for both."""

import warnings
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize

import netmev as nm
from benchmarks.designs import simulate
from benchmarks.stores import stores
from netmev._ground.memory import TooLarge
from netmev._solvers.iterative import Polyhedron, conjugate_gradients
from netmev._solvers.quadratic import solve_quadratic

NAMED = ["b_price", "b_display", "mu_brand", "mu_size"]


@contextmanager
def as_if_large(diagnosis=True, room=False):
    def refuse(count):
        raise TooLarge

    with pytest.MonkeyPatch.context() as patch:
        if not room:
            patch.setattr("netmev._results.uncertainty.require_room", refuse)
        patch.setattr("netmev._estimation.estimate._MANY", 0)
        for module in ("_estimation.estimate", "_results.uncertainty") * diagnosis:
            patch.setattr(f"netmev.{module}.MOST_DENSE", 0)
        yield


@pytest.fixture(scope="module")
def world():
    return stores(60, 30, 25, 30_000, brands=5, sizes=3)


def with_constants(world, **options):
    return world.model(" + c[product]", c=nm.Parameter(**options))


@pytest.mark.parametrize("options", [{"reference": 0}, {"ridge": 0.5}], ids=str)
def test_constants_as_parameters(world, options, tmp_path):
    model, data = with_constants(world, **options), world.data()
    dense, some = model.fit(data), ["c[7]", "b_price", "c[3]"]
    expected = {kind: dense.covariance(kind) for kind in ("hessian", "robust")}
    ratio = dense.derived("`c[7]` / b_price")
    with as_if_large():
        fit = model.fit(data)
        assert fit.converged and not fit.problems
        assert fit.loglikelihood - fit.penalty == pytest.approx(
            dense.loglikelihood - dense.penalty, abs=1e-7
        )
        assert_allclose(fit.params, dense.params, atol=1e-4)
        for kind, whole in expected.items():
            assert_allclose(fit.covariance(kind), whole.loc[NAMED, NAMED], 1e-3, 1e-8)
            assert_allclose(fit.covariance(kind, of=some), whole.loc[some, some], 1e-3, 1e-8)
        assert_allclose(fit.derived("`c[7]` / b_price"), ratio, 1e-3, 1e-4)
        assert "c[7]" not in fit.summary() and "more parameters are in `params`" in fit.summary()
        with pytest.raises(nm.InputError, match="'hessian' or 'robust'"):
            fit.std_errors("bhhh")

        fit.save(tmp_path / "fit.json")
        loaded = nm.load(tmp_path / "fit.json")
        assert loaded.summary("robust") == fit.summary("robust") and loaded.penalty == fit.penalty
        assert loaded.std_errors(of=some).isna().tolist() == [True, False, True]


def test_the_whole_covariance_is_given_where_memory_allows(world, tmp_path):
    model, data = with_constants(world, reference=0), world.data()
    dense = model.fit(data)
    expected = {kind: dense.std_errors(kind) for kind in ("bhhh", "hessian", "robust")}
    shares = dense.share_intervals(data)
    with as_if_large(room=True):
        assert_allclose(model.fit(data).share_intervals(data), shares, 1e-3)
        fit = model.fit(data)
        summary = fit.summary()
        for kind, errors in expected.items():
            assert_allclose(fit.std_errors(kind), errors, 1e-3)
        assert fit.summary() == summary
        model.fit(data).save(tmp_path / "fit.json")
        loaded = nm.load(tmp_path / "fit.json")
        for kind, errors in expected.items():
            assert_allclose(loaded.std_errors(kind), errors, 1e-3)


@pytest.mark.parametrize("completed", [False, True])
def test_a_fit_can_be_saved_with_its_leading_errors_alone(world, tmp_path, completed):
    model, data = with_constants(world, reference=0), world.data()
    dense = model.fit(data)
    with as_if_large(room=True):
        fit = model.fit(data)
        if completed:
            fit.std_errors()
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr("netmev._results.uncertainty._with_dense_diagnosis")
            fit.save(tmp_path / "fit.json", all_errors=False)
        loaded = nm.load(tmp_path / "fit.json")
        found = {kind: loaded.covariance(kind) for kind in ("hessian", "robust")}
        assert loaded.std_errors(of="c[7]").isna().all()
        with pytest.raises(nm.InputError, match="'hessian' or 'robust'"):
            loaded.std_errors("bhhh")
    for kind, covariance in found.items():
        assert_allclose(covariance, dense.covariance(kind, of=NAMED), 1e-3)
    assert_allclose(loaded.shares(data), dense.shares(data), 1e-4)
    dense.save(tmp_path / "small.json", all_errors=False)
    assert nm.load(tmp_path / "small.json").std_errors("bhhh").equals(dense.std_errors("bhhh"))
    with pytest.raises(nm.InputError, match="all_errors"):
        dense.save(tmp_path / "small.json", all_errors="no")


@pytest.mark.parametrize("calls", [0, 70_000])
def test_scores_are_multiplied_in_the_columns_that_a_situation_uses(world, monkeypatch, calls):
    likelihood = with_constants(world, reference=0).bind(world.data())._objective
    x = likelihood.start + 0.1
    scores = likelihood.terms(x, True)[1]
    for name, value in {"_WIDE": 0, "_SCATTER": 0, "_CALLS": calls}.items():
        monkeypatch.setattr(f"netmev._likelihood.scores.{name}", value)
    monkeypatch.setattr("netmev._likelihood.exact._SCORE_BLOCK", 10_000)
    expected = scores.T * likelihood.term_weights @ scores
    assert_allclose(likelihood.score_products(x, False), expected, 1e-9, 1e-9)


def test_a_kind_that_memory_cannot_hold_leaves_the_others_whole(world, tmp_path, monkeypatch):
    def refuse(*_):
        raise TooLarge

    model, data = with_constants(world, reference=0), world.data()
    dense = model.fit(data)
    plain, robust = dense.std_errors(), dense.std_errors("robust")
    monkeypatch.setattr("netmev._likelihood.exact.score_products", refuse)
    with as_if_large(room=True):
        fit = model.fit(data)
        fit.save(tmp_path / "fit.json")
        loaded = nm.load(tmp_path / "fit.json")
        assert_allclose(loaded.std_errors(), plain, 1e-3)
        assert_allclose(loaded.std_errors("robust").dropna(), robust[NAMED], 1e-3)
        assert_allclose(fit.std_errors("robust", of="c[7]"), robust["c[7]"], 1e-3)


@pytest.mark.parametrize("diagnosis", [True, False])
def test_scales_that_press_on_their_parents(diagnosis):
    design = simulate((0, 12, 2), 400, seed=1, choices=5000)
    arcs = design.arcs  # these nests are independent, but the model puts them in three groups
    tops = arcs.parent == -1
    arcs.loc[tops, "parent"] = -20 - arcs.child[tops] % 3
    groups = pd.DataFrame({"parent": -1, "child": [-20, -21, -22], "alpha": 1.0})
    design.arcs = pd.concat([arcs, groups], ignore_index=True)
    dense = design.model().fit(design.data())
    assert any(x.count("mu") == 2 for x in dense.active_constraints)
    errors = dense.std_errors()
    with as_if_large(diagnosis):
        fit = design.model().fit(design.data())
        assert fit.loglikelihood == pytest.approx(dense.loglikelihood, abs=1e-6)
        assert fit.active_constraints == dense.active_constraints
        assert_allclose(fit.std_errors(of=errors.index), errors, 1e-2)


def test_what_is_not_identified_is_named(world):
    model = world.model(" + c[product] + d * store", c=nm.Parameter(), d=nm.Parameter())
    with as_if_large(), pytest.warns(nm.EstimationWarning) as caught:
        fit = model.fit(world.data())
        errors = fit.std_errors(of=["b_price", "d", "c[3]"])
    assert "does not depend on 'd'" in str(caught[0].message)
    assert "and 40 more move together" in str(caught[0].message)
    expected = with_constants(world, reference=0).fit(world.data()).std_errors().b_price
    assert_allclose(errors, [expected, np.nan, np.nan], 1e-3)


def test_a_product_that_never_sells_diverges_unless_it_has_a_ridge(world):
    data = replace(world, sales=world.sales[world.sales["product"] != 5]).data()
    with as_if_large():
        with pytest.warns(nm.EstimationWarning, match=r"toward -infinity: 'c\[5\]'\."):
            assert not with_constants(world, reference=0).fit(data).converged
        assert with_constants(world, ridge=1).fit(data).converged


def test_a_ridge_equals_a_plain_penalised_fit():
    counts = np.array([0, 1, 3, 20.0])
    frame = pd.DataFrame({"s": 0, "id": range(4), "n": counts})
    data = nm.ChoiceData.from_long(frame, situation="s", alternative="id", chosen="n")
    fit = nm.Model("c[id]", {"c": nm.Parameter(ridge=2)}).fit(data)
    plain = minimize(lambda c: 24 * np.logaddexp.reduce(c) - counts @ c + c @ c, np.zeros(4))
    p = np.exp(plain.x - np.logaddexp.reduce(plain.x))
    assert_allclose(fit.params, plain.x, atol=1e-5)
    assert_allclose([fit.loglikelihood, fit.penalty], [counts @ np.log(p), plain.x @ plain.x], 1e-5)
    curvature = 24 * (np.diag(p) - np.outer(p, p)) + 2 * np.eye(4)
    assert_allclose(fit.covariance(), np.linalg.inv(curvature), 1e-4)
    assert "ridge penalty" in fit.summary()
    with pytest.raises(nm.InputError, match="has a `ridge`"):
        nm.likelihood_ratio_test(nm.Model("b * id", ["b"]).fit(data), fit)


@pytest.mark.parametrize("ridge", [-1, np.inf, np.nan, "1", True])
def test_a_ridge_must_be_a_positive_number(ridge):
    with pytest.raises(nm.InputError, match="`ridge` must be"):
        nm.Parameter(ridge=ridge)


def test_a_ridge_with_tastes_and_with_constants(world):
    declared, data = {"b": nm.Parameter(ridge=200)}, world.data()
    plain = nm.Model("b * price", ["b"]).fit(data, constants=True)
    fit = nm.Model("b * price", declared).fit(data, constants=True)
    pull = -200 * fit.params.b * plain.std_errors().b ** 2
    assert fit.params.b - plain.params.b == pytest.approx(pull, rel=0.05)

    mixed = nm.Model("b * price", declared, random={"b": nm.Normal()}, draws=nm.Draws(count=16))
    with warnings.catch_warnings(action="ignore"):
        fit, likelihood = mixed.fit(data), mixed.bind(data)
    slope = likelihood.value_and_gradient(fit.params)[1][0]
    assert slope == pytest.approx(200 * fit.params.b, rel=1e-3)
    with pytest.raises(nm.InputError, match="cannot take a `ridge`"):
        mixed.fit(data, "em")


def test_errors_of_unknown_or_fixed_names_are_refused(world):
    fit = with_constants(world, reference=0).fit(world.data())
    assert fit.std_errors(of="c[3]").item() == pytest.approx(fit.std_errors()["c[3]"])
    for name in "c[0]", "b_prize":
        with pytest.raises(nm.InputError, match="no free parameter"):
            fit.std_errors(of=[name])


def test_a_dear_hessian_is_taken_seldom(world, monkeypatch):
    model, data = with_constants(world, reference=0), world.data()
    dense = model.fit(data)
    monkeypatch.setattr("netmev._engine.engine.Engine.has_dear_hessian", True)
    fit = model.fit(data)
    assert fit.iterations != dense.iterations
    assert fit.loglikelihood == pytest.approx(dense.loglikelihood, abs=1e-7)
    assert_allclose(fit.std_errors(), dense.std_errors(), 1e-3)


def test_a_rough_start_leaves_the_fit_with_constants_as_it_was(world, monkeypatch):
    exact = world.model().fit(world.data(), constants=True)
    monkeypatch.setattr("netmev._likelihood.contracted._MANY_CHOICES", 0)
    fit = world.model().fit(world.data(), constants=True)
    assert fit.iterations < exact.iterations
    assert fit.loglikelihood == pytest.approx(exact.loglikelihood, abs=1e-7)
    assert_allclose(fit.std_errors(), exact.std_errors(), 1e-3)
    sales = world.sales.groupby("product").n.sum()
    assert_allclose(fit.shares(world.data()), sales / sales.sum(), 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_projection_equals_the_dense_one(seed):
    random, one = np.random.default_rng(seed), np.eye(12)
    pairs = np.sort([random.choice(10, 2, replace=False) for _ in range(15)])
    rows = (one[pairs[:, 0]] - one[pairs[:, 1]]) * random.uniform(0.3, 3, 12)
    point, box = 2 * random.normal(size=12), np.ones(12)
    found = Polyhedron(-box, box, sparse.csr_array(rows), np.zeros(15)).nearest(point)
    floor = np.concatenate([np.zeros(15), -box, -box])
    assert_allclose(
        found, solve_quadratic(one, point, np.vstack([rows, one, -one]), floor), 0, 1e-9
    )


def test_hasty_conjugate_gradients_save_a_product_and_keep_the_accuracy():
    random, products = np.random.default_rng(0), []
    basis = np.linalg.qr(random.normal(size=(200, 200)))[0]
    matrix, b = basis * random.uniform(0.9, 1, 200) @ basis.T, random.normal(size=(200, 3))
    for hasty in False, True:
        times = Mock(side_effect=matrix.__matmul__)
        x, found = conjugate_gradients(times, b, 1e-4, 50, hasty=hasty)
        products.append(times.call_count)
        assert found.all()
        assert np.linalg.norm(x - np.linalg.solve(matrix, b)) < 2e-4 * np.linalg.norm(x)
    assert products[1] == products[0] - 1
