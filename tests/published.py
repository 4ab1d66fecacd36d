"""The models of ../shared/references, on the public data in ../shared/data."""

import tomllib
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

import netmev as nm

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def reference(name):
    files = (shared(f"references/{file}.toml") for file in ("independent", "peers"))
    return next(t[name] for file in files if name in (t := tomllib.loads(file.read_text())))


def swissmetro_frame():
    frame = pd.read_csv(shared("data/swissmetro.dat"), sep="\t")
    return frame[frame.PURPOSE.isin([1, 3]) & (frame.CHOICE != 0)]


def swissmetro_data(frame=None, **options):
    return nm.ChoiceData.from_wide(
        swissmetro_frame() if frame is None else frame,
        alternatives=[1, 2, 3],
        choice="CHOICE",
        available={1: "TRAIN_AV * (SP != 0)", 2: "SM_AV", 3: "CAR_AV * (SP != 0)"},
        **options,
    )


def swissmetro_model(network=None, extra=(), time="{} / 100", **mixing):
    utility = {
        1: f"asc_train + b_time * {time.format('TRAIN_TT')} + b_cost * TRAIN_CO * (GA == 0) / 100",
        2: f"b_time * {time.format('SM_TT')} + b_cost * SM_CO * (GA == 0) / 100",
        3: f"asc_car + b_time * {time.format('CAR_TT')} + b_cost * CAR_CO / 100",
    }
    return nm.Model(
        utility, ["asc_train", "asc_car", "b_time", "b_cost", *extra], network=network, **mixing
    )


def swissmetro_logit():
    return swissmetro_model(), swissmetro_data()


def swissmetro_nested():
    network = nm.Network.nested({"existing": [1, 3]}, mu={"existing": "mu_existing"})
    return swissmetro_model(network), swissmetro_data()


def swissmetro_cross_nested():
    network = nm.Network.cross_nested(
        {"existing": {1: "alpha_existing", 3: 1}, "public": {1: "1 - alpha_existing", 2: 1}},
        mu={"existing": "mu_existing", "public": "mu_public"},
    )
    return swissmetro_model(network, ["alpha_existing"]), swissmetro_data()


def swissmetro_box_cox():
    model = swissmetro_model(None, ["lambda_time"], "boxcox({} / 100, lambda_time)")
    return model, swissmetro_data()


def swissmetro_weighted_logit():
    return swissmetro_model(), swissmetro_data(weight="where(GROUP == 2, 0.8890991, 1.2)")


def electricity_logit():
    frame = pd.read_csv(shared("data/electricity_long.csv"))
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    frame = frame.rename(columns={name: f"x_{name}" for name in names})
    data = nm.ChoiceData.from_long(frame, situation="chid", alternative="alt", chosen="choice")
    return nm.Model(" + ".join(f"{name} * x_{name}" for name in names), names), data


def electricity_mixed(draws=None, lognormal=False, **options):
    frame = pd.read_csv(shared("data/electricity_long.csv"))
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    frame = frame.rename(columns={name: f"x_{name}" for name in names})
    data = nm.ChoiceData.from_long(
        frame, situation="chid", alternative="alt", chosen="choice", person="id"
    )
    random = dict.fromkeys(names, nm.Normal())
    if lognormal:
        random = dict.fromkeys(names[1:4], nm.Normal()) | dict.fromkeys(names[4:], nm.LogNormal(-1))
    utility = " + ".join(f"{name} * x_{name}" for name in names)
    return nm.Model(utility, names, random=random, draws=draws, **options), data


def electricity_mixed_normal(draws=None):
    return electricity_mixed(draws)


def electricity_mixed_lognormal(draws=None):
    return electricity_mixed(draws, lognormal=True)


def swissmetro_panel_mixed_nested(draws=None):
    network = nm.Network.nested({"existing": [1, 3]}, mu={"existing": "mu_existing"})
    model = swissmetro_model(network, random={"b_time": nm.Normal()}, draws=draws)
    return model, swissmetro_data(person="ID")


def optima_hybrid(draws=None):
    frame = pd.read_csv(shared("data/optima.dat"), sep="\t")
    answers = ["Envir01", "Envir02", "Mobil11", "Mobil16"]
    frame = frame[frame.Choice.isin([0, 1, 2]) & frame[answers].isin([1, 2, 3, 4, 5]).all(axis=1)]
    mean = (
        "g_cars * (NbCar > 1) + g_education * (Education >= 6) + g_season_ticket * (GenAbST == 1)"
    )
    model = nm.Model(
        {
            0: "b_time_pt * TimePT / 60 + b_cost * MarginalCostPT / 10",
            1: "asc_car + b_time_car * TimeCar / 60 + b_cost * CostCarCHF / 10 + b_latent_car * L",
            2: "asc_slow + b_distance * distance_km / 5",
        },
        list(reference("optima_hybrid")["estimates"]),
        random={"L": nm.Latent(mean)},
        indicators={
            k: nm.NormalIndicator(f"intercept_{k} + loading_{k} * L", f"sigma_{k}") for k in answers
        },
        draws=draws,
    )
    return model, nm.ChoiceData.from_wide(frame, alternatives=[0, 1, 2], choice="Choice")


def train_data():
    """Electricity without each person's last choice; the last choices; and their chosen rows."""
    frame = pd.read_csv(shared("data/electricity_long.csv")).sort_values(["chid", "alt"])
    is_last = frame.chid == frame.groupby("id").chid.transform("max")
    keys = {"situation": "chid", "alternative": "alt", "chosen": "choice", "person": "id"}
    past, last = (
        nm.ChoiceData.from_long(part, **keys) for part in (frame[~is_last], frame[is_last])
    )
    return past, last, frame.choice[is_last].to_numpy() == 1


def train_model(number, seed=0):
    """The six specifications of Train's paper on the recursive estimator, in his order."""
    columns = ["pf", "cl", "loc", "wk", "tod", "seas"]
    terms = [f"b_{x} * {x}" for x in columns]
    negative = nm.LogNormal(-1)
    special = {
        2: {"b_pf": negative},
        3: dict.fromkeys(["b_pf", "b_tod", "b_seas"], negative),
        4: {"b_pf": nm.CensoredNormal(upper=0)},
        5: {"b_pf": nm.JohnsonSB(-2, 0)},
        6: {"b_pf": negative},
    }
    random = {f"b_{x}": nm.Normal() for x in columns} | special.get(number, {})
    utility = f"b_pf * (pf + {' + '.join(terms[1:])})" if number == 6 else " + ".join(terms)
    return nm.Model(
        utility, list(random), random=random, correlated=True, draws=nm.Draws("halton", 200, seed)
    )


def _modecanada(frame, name, network=None):
    values = reference(name)
    names = [name for name in values["estimates"] if not name.startswith("mu")]
    data = nm.ChoiceData.from_long(frame, situation="case", alternative="alt", chosen="choice")
    return nm.Model(values["utility"], names, network=network), data


def modecanada_logit():
    return _modecanada(pd.read_csv(shared("data/modecanada.csv")), "modecanada_logit")


def modecanada_paired_combinatorial():
    frame = pd.read_csv(shared("data/modecanada.csv"))
    by_bus = frame.case[(frame.alt == "bus") & (frame.choice == 1)]
    frame = frame[(frame.noalt == 4) & ~frame.case.isin(by_bus) & (frame.alt != "bus")]
    pairs = {"car_train": "mu_car_train", "air_car": "mu_air_car", "train_air": 1}
    shares = {pair: dict.fromkeys(pair.split("_"), 0.5) for pair in pairs}
    network = nm.Network.cross_nested(shares, mu=pairs)
    return _modecanada(frame, "modecanada_paired_combinatorial", network)


def _migration(crossed):
    moves, counties, origins = (
        pd.read_csv(shared(f"data/migration/{name}.csv"))
        for name in ("moves", "counties", "origins")
    )
    data = nm.ChoiceData.from_tables(
        moves,
        alternatives=counties,
        situations=origins,
        choice="destination",
        alternative="fips",
        situation="origin",
        count="returns",
        available="fips != origin",
    )
    scales = {"state": "mu_state", "rurality": "mu_rurality"}
    network = nm.Network.from_categories(counties, alternative="fips", by=list(scales), mu=scales)
    model = nm.Model(
        "b_distance * log(1 + km) + b_state * (state == home_state)"
        " + b_size * log(population) + b_degree * pct_bachelor / 100",
        definitions={"km": "sqrt((x - home_x)**2 + (y - home_y)**2 + (z - home_z)**2)"},
        parameters=["b_distance", "b_state", "b_size", "b_degree"],
        network=network if crossed else None,
    )
    return model, data


def migration_logit():
    return _migration(crossed=False)


def migration_cross_nested():
    return _migration(crossed=True)


@cache
def fitted(name, method="trust-constr"):
    model, data = globals()[name]()
    return model.fit(data, method, progress=False), data
