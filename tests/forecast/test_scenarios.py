import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import chisquare

import netmev as nm
from tests.plain import random_case


def test_top_and_chunks_are_parts_of_the_whole_table():
    case = random_case(4, alternatives=400, situations=7)
    forecaster, data = case.model().at(case.params), case.data()
    whole = forecaster.predict(data)
    chunks = list(forecaster.predict_chunks(data, rows=700))
    assert len(chunks) == 4
    assert_frame_equal(pd.concat(chunks, ignore_index=True), whole)
    for top in (3, 350):
        best = (
            whole.sort_values(["situation", "probability"], ascending=[True, False])
            .groupby("situation")
            .head(top)
        )
        assert_frame_equal(forecaster.predict(data, top=top), best.reset_index(drop=True))


def test_a_situation_counts_by_its_choices_its_weight_or_once():
    frame = pd.DataFrame(
        {"x": [1.0, -1, 1], "w": [1.0, 5, 2], "c": ["a", "b", "a"]}, index=["p", "q", "r"]
    )
    forecaster, p = nm.Model({"a": "x", "b": 0}, []).at({}), 1 / (1 + np.exp(-frame.x))
    for options in {}, {"weight": "w"}, {"weight": "w", "choice": "c"}:
        data = nm.ChoiceData.from_wide(frame, alternatives=["a", "b"], **options)
        assert forecaster.shares(data)["a"] == pytest.approx(
            np.average(p, weights=frame.w if options else None)
        )
    assert forecaster.logsums(data).to_dict() == pytest.approx(np.log1p(np.exp(frame.x)).to_dict())


def test_scenarios_equal_data_built_that_way():
    case = random_case(6)
    forecaster = case.model().at(case.params)
    offers = case.offers.assign(
        price=case.offers.price * np.where(case.offers.id % 3 == 0, 1.2, 1), n=0
    ).query("id != 2")
    expected = dataclasses.replace(case, offers=offers).table()
    scenario = case.data().assign(price="price * where(brand == 'a', 1.2, 1)").without(2)
    assert_allclose(forecaster.predict(scenario).probability, np.exp(expected.log_p))
    assert forecaster.shares(scenario)[2] == 0
    with pytest.raises(nm.InputError, match="withdrawn"):
        case.model().fit(scenario)


def test_an_alternative_that_estimation_never_saw():
    products = pd.DataFrame(
        {"id": ["old", "rival", "new"], "x": [0.0, 1, 0], "kind": ["k", "l", "k"]}
    )
    choices = pd.DataFrame({"id": ["old", "rival"], "n": [1, 3]})
    keys = {"alternative": "id", "choice": "id", "count": "n"}
    model = nm.Model(
        "b * x",
        ["b"],
        network=nm.Network.from_categories(products, alternative="id", by="kind", mu=2),
    )
    base = nm.ChoiceData.from_tables(choices, alternatives=products[:2], **keys)
    change = model.fit(base).compare(
        base, nm.ChoiceData.from_tables(choices, alternatives=products, **keys)
    )
    assert_allclose(change.shares["base"], [0.25, 0.75, 0])
    assert_allclose(change.shares["scenario"], np.array([0.5**0.5, 3, 0.5**0.5]) / (3 + 2**0.5))
    assert change.total_surplus == pytest.approx(4 * np.log((3 + 2**0.5) / 4))


def test_a_uniform_price_rise_costs_its_amount_in_surplus():
    case = random_case(4)
    network = nm.Network.nested({"a": [0, 1, 2]}, 2)
    forecaster = nm.Model("x + b * price / exp(z)", ["b"], network=network).at({"b": -0.7})
    data = case.data()
    change = forecaster.compare(
        data, data.assign(price="price + 0.25"), by="brand", money="-b / exp(z)"
    )
    assert_allclose(change.surplus_by_situation, -0.25)
    assert change.total_surplus == pytest.approx(-0.25 * case.offers.n.sum())
    assert change.shares.index.tolist() == ["a", "b", "c"]
    assert_allclose(change.shares["change"], 0, atol=1e-15)
    with pytest.raises(nm.InputError, match="must be positive"):
        forecaster.compare(data, data, money="b")


@pytest.mark.parametrize(
    ("seed", "alternatives"), [(0, 9), (3, 9), (5, 9), (6, 60), (4, 1500), (0, 1500)]
)
def test_simulated_frequencies_pass_a_chi_squared_test(seed, alternatives):
    case = random_case(seed, alternatives, situations=3)
    forecaster = case.model().at(case.params)
    data = nm.ChoiceData.from_long(case.long, situation="s", alternative="id", available="open")
    table = case.table().set_index(["s", "id"])
    seen = forecaster.simulate(data, seed=1, repeat=60_000).value_counts(
        ["situation", "alternative"]
    )
    assert seen.index.isin(table.index).all()
    expected, seen = 60_000 * np.exp(table.log_p), seen.reindex(table.index, fill_value=0)
    cell = np.where(expected < 5, -1, np.arange(len(table)))
    assert chisquare(seen.groupby(cell).sum(), expected.groupby(cell).sum(), ddof=2).pvalue > 0.001


@pytest.mark.parametrize("alternatives", [9, 1500])
def test_a_small_change_moves_few_choices(alternatives):
    case = random_case(5, alternatives)
    forecaster = case.model().at(case.params)

    def simulate(frame, seed=0):
        data = nm.ChoiceData.from_long(frame, situation="s", alternative="id", available="open")
        return forecaster.simulate(data, seed, repeat=2000).alternative

    frame = case.long
    base = simulate(frame)
    assert simulate(frame.sample(frac=1, random_state=0)).equals(base)
    assert (simulate(frame, seed=1) != base).mean() > 0.5
    assert (
        0
        < (simulate(frame.assign(price=frame.price * (1 + 0.02 * (frame.id % 2)))) != base).mean()
        < 0.02
    )
    gone = base.iloc[0]
    assert (simulate(frame[frame.id != gone]) != base).mean() < 8 * (base == gone).mean()


def test_in_logit_a_price_rise_moves_only_that_products_buyers():
    case = random_case(0)
    forecaster, data = nm.Model("x - price", []).at({}), case.data()
    before, after = (
        forecaster.simulate(x, repeat=200) for x in (data, data.assign(price="price + (id == 3)"))
    )
    assert len(before) == 200 * case.offers.n.sum()
    assert set(before.alternative[before.alternative != after.alternative]) == {3}
