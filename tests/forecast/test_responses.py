"""Elasticities and their relatives, against finite differences of shares."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from tests.plain import CYCLIC, differences, random_case
from tests.published import fitted, reference

SEEDS = [*range(14), *range(CYCLIC, CYCLIC + 5)]


def plain_shares(case):
    table = case.table()
    demand = np.exp(table.log_p) * table.groupby("s").n.transform("sum")
    return (demand.groupby(table.id).sum() / table.n.sum()).to_numpy()


def scaled(case, column, factor):
    """The case with a column multiplied by each alternative's factor."""
    name = "offers" if column in case.offers else "alternatives"
    frame = getattr(case, name)
    return dataclasses.replace(
        case, **{name: frame.assign(**{column: frame[column] * factor[frame.id]})}
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_every_view_of_the_elasticity_matrix(seed):
    case = random_case(seed)
    column = "x" if seed % 4 == 3 else "price"
    forecaster, data = case.model().at(case.params), case.data()
    shares = forecaster.shares(data)
    assert_allclose(shares, plain_shares(case))
    matrix = differences(
        lambda factor: np.log(forecaster.shares(scaled(case, column, factor).data())), np.ones(9)
    )

    def check(actual, expected):
        assert_allclose(actual, expected, atol=2e-8, rtol=1e-6)

    check(forecaster.elasticities(data, column, of=4), matrix[:, 4])
    check(forecaster.elasticities(data, column, demand=2), matrix[2])
    check(
        forecaster.elasticities(data, column, of=[5, 0], demand=[1, 0, 7]),
        matrix[[1, 0, 7]][:, [5, 0]],
    )
    check(
        forecaster.elasticities(data, column, of=[5, 0, 3], demand=[1, 0]),
        matrix[[1, 0]][:, [5, 0, 3]],
    )
    check(forecaster.elasticities(data, column), matrix.sum(axis=1))
    check(forecaster.own_elasticities(data, column), np.diag(matrix))
    operator = forecaster.jacobian(data, column, elasticity=True)
    check(operator @ np.eye(9), matrix)
    check(operator.T @ np.eye(9), matrix.T)
    brand = case.alternatives.brand.to_numpy()
    by_brand = (shares * matrix[:, 4]).groupby(brand).sum() / shares.groupby(brand).sum()
    check(forecaster.elasticities(data, column, of=4, by="brand"), by_brand)


@pytest.mark.parametrize("seed", [3, 6, 9, 12, CYCLIC + 2])
def test_by_situation_and_marginal_effects(seed):
    case = random_case(seed)
    forecaster, data = case.model().at(case.params), case.data()

    def probabilities(step):
        offers = case.offers.assign(price=case.offers.price + step[case.offers.id])
        return forecaster.predict(dataclasses.replace(case, offers=offers).data()).probability

    table, matrix = case.table(), differences(probabilities, np.zeros(9))
    one = forecaster.marginal_effects(data, "price", of=1, by_situation=True)
    assert_allclose(one.marginal_effect, matrix[:, 1], atol=1e-8)
    own = matrix[np.arange(len(table)), table.id]
    assert_allclose(
        forecaster.own_marginal_effects(data, "price", by_situation=True).marginal_effect,
        own,
        atol=1e-8,
    )
    elastic = forecaster.own_elasticities(data, "price", by_situation=True)
    assert_allclose(elastic.elasticity * elastic.probability, own * table.price, atol=1e-8)
    block = forecaster.marginal_effects(data, "price", of=[1, 2], demand=[0], by_situation=True)
    assert_allclose(block.marginal_effect[block["of"] == 2], matrix[table.id == 0, 2], atol=1e-8)
    weight = table.groupby("s").n.transform("sum") / table.n.sum()
    assert_allclose(
        forecaster.marginal_effects(data, "price", of=1),
        (weight * matrix[:, 1]).groupby(table.id).sum(),
        atol=1e-8,
    )


@pytest.mark.parametrize("seed", [9, 12, 18, 27, 33])
def test_a_situations_column_acts_through_the_network_too(seed):
    case = random_case(seed)
    forecaster, data = case.model().at(case.params), case.data()
    numeric = differences(
        lambda t: np.log(forecaster.shares(data.assign(z=f"z * {t[0]}"))), np.ones(1)
    )
    assert_allclose(forecaster.elasticities(data, "z"), numeric[:, 0], atol=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_derivative_of_the_logsum_is_the_probability(seed):
    case = random_case(seed)
    model, data, table = case.model(), case.data(), case.table()
    assert_allclose(model.at(case.params).logsums(data), table.groupby("s").logsum.first())
    numeric = differences(
        lambda c: model.at(case.params, constants=pd.Series(c)).logsums(data), np.zeros(9)
    )
    assert_allclose(numeric[table.s, table.id], np.exp(table.log_p), atol=1e-8)
    jacobian = model.at(case.params).jacobian(data) @ np.eye(9)
    assert_allclose(jacobian, jacobian.T, atol=1e-14)


@pytest.mark.slow
def test_a_large_situation_on_every_vector_width(instruction_set):
    case = random_case(5, alternatives=40_000, nests=30, situations=1)
    forecaster, data = case.model().at(case.params), case.data()
    direction = np.random.default_rng(0).normal(size=40_000)
    numeric = differences(
        lambda t: forecaster.shares(scaled(case, "price", 1 + t * direction).data()), np.zeros(1)
    )
    shares = forecaster.shares(data)
    assert_allclose(
        forecaster.jacobian(data, "price", elasticity=True) @ direction,
        numeric[:, 0] / shares,
        atol=1e-6,
    )
    own = forecaster.own_elasticities(data, "price")
    for j in (0, 20_000, 39_999):
        assert own[j] == pytest.approx(forecaster.elasticities(data, "price", of=j)[j])


def test_migration():
    expected, (fit, data) = (
        reference("migration_cross_nested"),
        fitted("migration_cross_nested", "trust-constr"),
    )
    shares, elasticities = fit.shares(data), fit.elasticities(data, "population", of=6037)
    for fips in expected["shares"]:
        assert shares[int(fips)] == pytest.approx(expected["shares"][fips], rel=1e-5)
        assert elasticities[int(fips)] == pytest.approx(
            expected["elasticities_to_population_of_6037"][fips], rel=1e-4
        )


def test_swissmetro():
    expected, (fit, data) = (
        reference("swissmetro_cross_nested"),
        fitted("swissmetro_cross_nested", "trust-constr"),
    )
    assert_allclose(fit.shares(data), list(expected["market_shares"].values()), rtol=1e-6)
    assert fit.logsums(data).mean() == pytest.approx(expected["mean_logsum"], rel=1e-6)
    for column, mode in ("TRAIN_TT", 1), ("CAR_CO", 3):
        for of in (mode, None):
            assert_allclose(
                fit.elasticities(data, column, of),
                list(expected["elasticities"][column].values()),
                rtol=1e-5,
            )


@pytest.mark.parametrize("seed", [2, 5, 6])
def test_diversion(seed):
    case = random_case(seed)
    forecaster, data = case.model().at(case.params), case.data()
    before, after = forecaster.shares(data), forecaster.shares(data.without([3, 4]))
    assert_allclose(
        forecaster.diversion(data, [3, 4]), (after - before).drop([3, 4]) / before[[3, 4]].sum()
    )
    assert forecaster.diversion(data, 3, by="brand").sum() == pytest.approx(1)


def test_diversion_from_a_share_far_below_rounding():
    """With one of its two members withdrawn, the tiny nest keeps 2^(-1/mu) of its demand."""
    products = pd.DataFrame({"id": range(4), "u": [-60, -60, 0, np.log(3)]})
    data = nm.ChoiceData.from_tables(None, alternatives=products, alternative="id")
    ratios = (
        nm.Model("u", [], network=nm.Network.nested({"tiny": [0, 1]}, 2.5))
        .at({})
        .diversion(data, 0)
    )
    stays = 2 * 2 ** (-1 / 2.5) - 1
    assert_allclose(ratios, [stays, (1 - stays) / 4, (1 - stays) * 3 / 4], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda f, d: f.elasticities(d, "prize", of=1),
            "does not use a column 'prize'. Did you mean 'price'",
        ),
        (lambda f, d: f.own_elasticities(d, "size"), "does not use a column 'size'"),
        (lambda f, d: f.elasticities(d, "brand", of=1), "only in comparisons"),
        (lambda f, d: f.elasticities(d, "price", of=99), "`of` cannot be found.*99"),
        (lambda f, d: f.elasticities(d, "price", demand=["1"]), "are text"),
        (lambda f, d: f.elasticities(d, "price", of=[]), "empty"),
        (lambda f, d: f.elasticities(d, "z", of=1), "belongs to the situation"),
        (lambda f, d: f.shares(d, by="price"), "varies between situations"),
        (lambda f, d: f.shares(d, by={0: "a"}), "no group for 8"),
        (lambda f, d: f.diversion(d.without(2), 2), "no demand to divert"),
        (lambda f, d: f.shares(d.without(range(9))), "No alternative is available in 5 situations"),
        (lambda f, d: f.shares(d.assign(x="x * z")), "cannot depend on 'z'"),
        (lambda f, d: f.shares(d.assign(price="log(price - 1)")), "not finite.*'price'"),
        (lambda f, d: f.shares(None), "must be a ChoiceData"),
        (lambda f, d: f.predict(d, top=0), "`top`"),
    ],
    ids=range(15),
)
def test_bad_requests(call, message):
    network = nm.Network.nested({"a": [0, 1]}, "2 + sin(z)")
    forecaster = nm.Model("x - price + (brand == 'a')", [], network=network).at({})
    with pytest.raises(nm.InputError, match=message):
        call(forecaster, random_case(0).data())
