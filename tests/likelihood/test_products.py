"""Products with the Hessian, held to the dense Hessian and to finite differences."""

import pickle

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from benchmarks.designs import simulate
from benchmarks.stores import stores
from netmev._likelihood import linearisation
from tests.plain import CYCLIC, differences, random_case, vector


def bound(case):
    likelihood = case.model().bind(case.data())._objective
    return likelihood, vector(likelihood, case.params)


@pytest.fixture(params=["kept", "afresh"])
def memory(request, monkeypatch):
    if request.param == "afresh":
        monkeypatch.setattr(linearisation, "_ALWAYS_KEPT", 0)
        monkeypatch.setattr(linearisation, "available_bytes", lambda: 0)


@pytest.mark.parametrize("seed", [*range(12), CYCLIC, CYCLIC + 1, CYCLIC + 2])
def test_products_equal_the_hessian_and_the_scores(seed, memory, instruction_set):
    likelihood, x = bound(random_case(seed, 300 if seed % 4 == 3 else 9))
    (value, gradient, hessian), linear = likelihood.derivatives(x), likelihood.linearise(x)
    moves = np.random.default_rng(seed).normal(size=(len(x), 5))
    assert linear.totals.value == pytest.approx(value, rel=1e-13)
    assert_allclose(linear.totals.gradient, gradient, 1e-9, 1e-10)
    assert_allclose(linear.gradient_change(moves)[0], hessian @ moves, 1e-9, 1e-9)
    assert_allclose(
        linear.score_products(moves, None, True), likelihood.score_products(x, True, moves), 1e-9
    )


@pytest.mark.parametrize(("seed", "alternatives"), [(1, 150), (2, 2500), (3, 90), (6, 300)])
@pytest.mark.parametrize("one_level", [False, True])
def test_a_hessian_of_many_blocks_equals_the_products(
    seed, alternatives, one_level, instruction_set
):
    """Nests that hang from the root alone have sweeps of their own."""
    case = random_case(seed, alternatives, 70)
    for nest in [x for x in case.graph if isinstance(x, str) and x != "top"] * one_level:
        arcs = list(case.graph.in_edges(nest, data=True))
        case.graph.remove_edges_from(arcs)
        case.graph.add_edge("top", nest, **arcs[0][2] or {"share": "p * q"})
        case.graph.add_edge(nest, len(case.graph.edges) % alternatives)
    assert (nx.dag_longest_path_length(case.graph) == 2) == one_level
    starts = {x.split("[")[0]: case.params.get(x.split("[")[0], 0.5) for x in case.params}
    model = nm.Model(case.utility, starts, network=nm.Network.from_networkx(case.graph))
    likelihood = model.bind(case.data())._objective
    x = vector(likelihood, case.params)
    assert len(x) > 32
    products = likelihood.linearise(x).gradient_change(np.eye(len(x)))[0]
    assert_allclose(likelihood.derivatives(x)[2], products, 1e-8, 1e-8)


@pytest.mark.parametrize("seed", [1, 3, 6, CYCLIC + 2])
def test_changes_with_constants_equal_finite_differences(seed, memory):
    case = random_case(seed)
    (likelihood, x), random = bound(case), np.random.default_rng(seed)
    constants = random.normal(size=9)
    moves, shifts = random.normal(size=(len(x), 2)), random.normal(size=(9, 2))

    def totals(t):
        own = likelihood.linearise(x + moves @ t, constants + shifts @ t).totals
        return np.hstack([own.gradient, own.by_alternative, own.demand, own.value])

    linear = likelihood.linearise(x, constants)
    slope = linear.totals.gradient @ moves + linear.totals.by_alternative @ shifts
    found = [*linear.gradient_change(moves, shifts), linear.demand_change(moves, shifts), slope]
    assert_allclose(np.vstack(found), differences(totals, np.zeros(2), 1e-6), 1e-5, 1e-6)


@pytest.mark.parametrize("factor", [1, 30])
def test_one_large_situation_and_many_blocks_of_columns(factor, instruction_set):
    """It is split into spans. With the larger factor, its exponents need shifts."""
    design = simulate((5, 70, 3), 30_000, choices=5000)
    likelihood = design.model().bind(design.data())._objective
    x = vector(likelihood, design.truth)
    x[:6] *= factor
    move = np.random.default_rng(0).normal(size=(len(x), 1))
    product = likelihood.linearise(x).gradient_change(move)[0]
    assert_allclose(product, likelihood.derivatives(x)[2] @ move, 1e-7, 1e-6)
    numeric = differences(lambda t: likelihood.linearise(x + move @ t).totals.gradient, [0.0], 1e-6)
    assert_allclose(product, numeric, 1e-4, 1e-2)


def test_a_thinned_likelihood_gives_the_scores_of_its_own_cells(monkeypatch):
    world = stores(400, 1500, 100, 20_000)
    likelihood = world.model().bind(world.data())._objective
    x, sample = likelihood.start + 0.1, likelihood.thinned(2)
    [(cells, scores)] = sample.scores(x)
    assert_allclose(likelihood.cells.weight[cells] @ scores, sample.derivatives(x)[1])
    whole = likelihood.terms(x, True)[1]
    monkeypatch.setattr("netmev._likelihood.exact._SCORE_BLOCK", 20_000)
    cells, scores = map(np.concatenate, zip(*sample.scores(x), strict=True))
    assert 0.3 < len(cells) / len(whole) < 0.7
    assert_allclose(scores, whole[cells])


def test_a_pickled_linearisation_gives_the_same_products():
    likelihood, x = bound(random_case(4))
    linear, moves = likelihood.linearise(x), np.eye(len(x))
    copy = pickle.loads(pickle.dumps(linear))
    assert np.array_equal(copy.gradient_change(moves)[0], linear.gradient_change(moves)[0])
