"""Published models give the same results from a model file as from Python."""

import warnings
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import netmev as nm
from tests import published

SWISSMETRO = """
[data]
layout = "wide"
file = "DATA/swissmetro.dat"
where = "(PURPOSE == 1 or PURPOSE == 3) and CHOICE != 0"
alternatives = [1, 2, 3]
choice = "CHOICE"
available = { 1 = "TRAIN_AV * (SP != 0)", 2 = "SM_AV", 3 = "CAR_AV * (SP != 0)" }
[network]
nests.existing = { 1 = "alpha_existing", 3 = 1 }
nests.public = { 1 = "1 - alpha_existing", 2 = 1 }
mu = { existing = "mu_existing", public = "mu_public" }
[model]
parameters = ["asc_train", "asc_car", "b_time", "b_cost", "alpha_existing"]
utility.1 = "asc_train + b_time * TRAIN_TT / 100 + b_cost * TRAIN_CO * (GA == 0) / 100"
utility.2 = "b_time * SM_TT / 100 + b_cost * SM_CO * (GA == 0) / 100"
utility.3 = "asc_car + b_time * CAR_TT / 100 + b_cost * CAR_CO / 100"
"""
MODECANADA = '''
[data]
layout = "long"
file = "DATA/modecanada.csv"
situation = "case"
alternative = "alt"
chosen = "choice"
[model]
utility = """asc_air * (alt == 'air') + asc_bus * (alt == 'bus') + asc_train * (alt == 'train')
    + b_cost * cost + b_ivt * ivt + b_ovt * ovt + b_freq * freq"""
parameters = ["asc_air", "asc_bus", "asc_train", "b_cost", "b_ivt", "b_ovt", "b_freq"]
'''
ELECTRICITY = """
[data]
layout = "long"
file = "DATA/electricity_long.csv"
situation = "chid"
alternative = "alt"
chosen = "choice"
person = "id"
[model]
utility = "PF * pf + CL * cl + LOC * loc + WK * wk + TOD * tod + SEAS * seas"
parameters = ["PF", "CL", "LOC", "WK", "TOD", "SEAS"]
draws = { kind = "halton", count = 50, seed = 3 }
[model.random]
PF = "Normal"
CL = "Normal"
LOC = "Normal"
WK = "Normal"
TOD = "Normal"
SEAS = "Normal"
"""
MIGRATION = '''
[data]
layout = "tables"
choices = "DATA/migration/moves.csv"
alternatives = "DATA/migration/counties.csv"
situations = "DATA/migration/origins.csv"
choice = "destination"
alternative = "fips"
situation = "origin"
count = "returns"
available = "fips != origin"
[model]
utility = """b_distance * log(1 + km) + b_state * (state == home_state)
    + b_size * log(population) + b_degree * pct_bachelor / 100"""
definitions.km = "sqrt((x - home_x)**2 + (y - home_y)**2 + (z - home_z)**2)"
parameters = ["b_distance", "b_state", "b_size", "b_degree"]
[model.network]
by = ["state", "rurality"]
mu = { state = "mu_state", rurality = "mu_rurality" }
'''


def fitted(netmev, text):
    Path("m.toml").write_text(text.replace("DATA", published.shared("data").as_posix()))
    netmev("fit m.toml --out fit.json")
    return nm.load("fit.json")


@pytest.mark.parametrize(
    ("name", "text"),
    [("swissmetro_cross_nested", SWISSMETRO), ("modecanada_logit", MODECANADA)],
    ids=["swissmetro", "modecanada"],
)
def test_estimates_and_forecasts(netmev, name, text):
    found, (expected, data) = fitted(netmev, text), published.fitted(name)
    assert_allclose(found.params[expected.params.index], expected.params, rtol=1e-8)
    assert_allclose(found.std_errors("robust"), expected.std_errors("robust"), rtol=1e-6)
    table, wanted = netmev("predict fit.json").table(), expected.predict(data)
    assert table.situation.tolist() == wanted.situation.tolist()
    assert_allclose(table.probability, wanted.probability, atol=1e-8)


def test_mixed_electricity(netmev):
    model, data = published.electricity_mixed(nm.Draws("halton", 50, 3))
    with warnings.catch_warnings(action="ignore", category=nm.EstimationWarning):  # few draws
        expected = model.fit(data)
    found = fitted(netmev, ELECTRICITY)
    assert_allclose(found.params.rename(str.lower)[expected.params.index], expected.params, 1e-6)


def test_migration(netmev):
    """From the published maximum, since the whole search is long."""
    model, data = published.migration_cross_nested()
    reference = published.reference("migration_cross_nested")
    start = "".join(f"{name} = {x}\n" for name, x in reference["estimates"].items())
    found = fitted(netmev, f'{MIGRATION}[fit]\nmethod = "newton"\n[fit.start]\n{start}')
    assert found.loglikelihood == pytest.approx(model.loglikelihood(data, found.params), rel=1e-12)
    assert found.params.to_dict() == pytest.approx(reference["estimates"], abs=1e-4)
