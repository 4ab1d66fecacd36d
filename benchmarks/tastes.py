"""Mixed models, beside the first release and the truth: python -m benchmarks.tastes

Reads ../shared/data. "The truth" is the mean over four seeds of 8,192 centred draws.
"""

import tempfile
import warnings
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

import netmev as nm

from .measure import digits, machine, print_row
from .release import both, run, speedup

DATA = Path(__file__).parents[2] / "shared/data"
TASTES = ["pf", "cl", "loc", "wk", "tod", "seas"]
NORMALS = dict.fromkeys(TASTES, nm.Normal())
ESTIMATES = dict(zip(TASTES, [-1.0, -0.23, 2.3, 1.65, -9.6, -9.8], strict=True))
ESTIMATES |= dict(zip([f"{x}_sd" for x in TASTES], [0.22, 0.41, 1.85, 1.23, 2.5, 1.6], strict=True))
SUPPLIERS = {"first": [1, 2], "last": [3, 4]}
MODES = ["b_time", "asc_train", "asc_sm", "asc_car"]


def electricity(jitter: float = 0) -> nm.ChoiceData:
    """With a jitter in the prices, no two situations are alike."""
    frame = pd.read_csv(DATA / "electricity_long.csv").rename(columns={x: f"x_{x}" for x in TASTES})
    frame["x_pf"] += jitter * np.random.default_rng(0).random(len(frame))
    keys = {"situation": "chid", "alternative": "alt", "chosen": "choice", "person": "id"}
    return nm.ChoiceData.from_long(frame, **keys)


def tariffs(draws: nm.Draws | None = None, **options) -> nm.Model:
    utility = " + ".join(f"{name} * x_{name}" for name in TASTES)
    return nm.Model(utility, TASTES, draws=draws, **{"random": NORMALS} | options)


def swissmetro() -> nm.ChoiceData:
    frame = pd.read_csv(DATA / "swissmetro.dat", sep="\t")
    return nm.ChoiceData.from_wide(
        frame[frame.PURPOSE.isin([1, 3]) & (frame.CHOICE != 0)],
        alternatives=[1, 2, 3],
        choice="CHOICE",
        available={1: "TRAIN_AV * (SP != 0)", 2: "SM_AV", 3: "CAR_AV * (SP != 0)"},
        person="ID",
    )


def modes(draws: nm.Draws | None = None, kind: str = "Normal", time: str = "{} / 100") -> nm.Model:
    costs = "TRAIN_CO * (GA == 0)", "SM_CO * (GA == 0)", "CAR_CO"
    utility = {
        j: f"asc_{mode.lower()} + b_time * {time.format(mode + '_TT')} + b_cost * {cost} / 100"
        for j, mode, cost in zip([1, 2, 3], ["TRAIN", "SM", "CAR"], costs, strict=True)
    }
    parameters = dict.fromkeys([*MODES, "b_cost"], nm.Parameter())
    parameters |= {"asc_sm": nm.Parameter(0, fixed=True)} | ({"l": 0.5} if "boxcox" in time else {})
    random = dict.fromkeys(MODES, getattr(nm, kind)())
    return nm.Model(utility, parameters, random=random, draws=draws)


def fitting(name: str, plain: bool = False):
    warnings.simplefilter("ignore")
    data, draws = electricity(), nm.Draws() if plain else None
    options = {
        "normals": {},
        "nested": {"network": nm.Network.nested(SUPPLIERS, mu="mu")},
        "classes": {"random": None, "classes": nm.LatentClasses(4, TASTES)},
    }[name]
    tariffs(nm.Draws(count=8)).fit(electricity(), max_iterations=1)  # imports

    def fit() -> float:
        found = tariffs(draws, **options).fit(data, progress=False)
        found.std_errors()
        return found.loglikelihood

    return fit


def box_cox(random_power: bool):
    time = (
        "boxcox(max({}, 1) / 100, l + 0.02 * asc_sm)"
        if random_power
        else "boxcox(max({}, 1) / 100, l)"
    )
    likelihood = modes(nm.Draws(count=256), time=time).bind(swissmetro())
    start = {"b_time": -3, "b_cost": -2, "l": 0.5} | {f"{x}_sd": 1 for x in MODES}
    x, steps = np.array([start.get(name, 0.0) for name in likelihood.names]), count()
    likelihood.value_and_gradient(x - 1e-3)
    return lambda: likelihood.value_and_gradient(x + 1e-3 * next(steps))[0]


def with_constants(products: int = 300, situations: int = 400):
    rng, rows = np.random.default_rng(0), products * situations
    frame = pd.DataFrame({"price": rng.uniform(1, 3, rows), "quality": rng.normal(size=rows)})
    frame["visit"], frame["product"] = np.divmod(np.arange(rows), products)
    frame["person"] = frame.visit // 8
    frame["chosen"] = frame["product"] == rng.integers(products, size=situations)[frame.visit]
    keys = {"situation": "visit", "alternative": "product", "chosen": "chosen", "person": "person"}
    options = {"random": {"b": nm.Normal(), "g": nm.Normal()}, "draws": nm.Draws(count=256)}
    model = nm.Model("b * price + g * quality + c[product]", ["b", "g", "c"], **options)
    likelihood = model.bind(nm.ChoiceData.from_long(frame, **keys))
    x, steps = np.full(len(likelihood.names), 0.1), count()
    likelihood.value_and_gradient(x - 1e-3)
    return lambda: likelihood.value_and_gradient(x + 1e-3 * next(steps))[0]


def forecasting(name: str, jitter: float):
    warnings.simplefilter("ignore")
    data, model = electricity(jitter), tariffs(nm.Draws())
    fit = model.fit(data, start=ESTIMATES, progress=False)
    targets = pd.Series([0.4, 0.3, 0.2, 0.1], data.alternatives)
    fit.shares(data)
    return {
        "calibration": lambda: fit.calibrate(data, targets).constants.iloc[0],
        "share intervals": lambda: 1e3 * fit.share_intervals(data).std_error.iloc[0],
        "elasticity intervals": lambda: (
            1e3 * fit.elasticity_intervals(data, "x_pf", 1).std_error.iloc[0]
        ),
        "own elasticities": lambda: fit.own_elasticities(data, "x_pf").iloc[0],
    }[name]


def truth(build, data: nm.ChoiceData, params) -> float:
    models = (build(nm.Draws(count=8192, seed=100 + seed, centred=True)) for seed in range(4))
    return float(np.mean([model.loglikelihood(data, params) for model in models]))


def accuracy() -> None:
    data = electricity()
    exact = truth(tariffs, data, ESTIMATES)
    print_row("Root mean square error, over 16 seeds", "32 draws", 128, 512, heading=True)
    for name, centred in ("Plain Sobol", False), ("Centred", True):
        errors = [
            [
                tariffs(nm.Draws("sobol", size, seed, centred=centred)).loglikelihood(
                    data, ESTIMATES
                )
                - exact
                for seed in range(16)
            ]
            for size in (32, 128, 512)
        ]
        print_row(name, *map(digits, np.sqrt(np.mean(np.square(errors), axis=1))))

    print_row("Default fit", "Log-likelihood", "The truth there", "Stated error", heading=True)
    for name, (build, own) in {
        "Electricity, six normals": (tariffs, data),
        "The same, correlated": (lambda draws: tariffs(draws, correlated=True), data),
        "Swissmetro panel, four normals": (modes, swissmetro()),
        "The same, triangular": (lambda draws: modes(draws, "Triangular"), swissmetro()),
    }.items():
        fit = build(None).fit(own, progress=False)
        values = fit.loglikelihood, truth(build, own, fit.params), fit.simulation_error
        print_row(name, *(f"{x:,.2f}" for x in values))


def speed() -> None:
    print_row("Job", "Seconds", "The release", "Times as fast", heading=True)
    jobs = {
        "Default fit, six normals": (fitting, "normals"),
        "Default fit, nested": (fitting, "nested"),
        "The same on 1,024 plain draws": (fitting, "nested", True),
        "Four classes: all our starts, and the release's one": (fitting, "classes"),
        "Gradient with a Box-Cox term, Swissmetro": (box_cox, False),
        "The same with a random power": (box_cox, True),
        "Gradient with a constant for each of 300 products": (with_constants,),
    }
    for jitter, suffix in (0, ""), (0.01, ", 4,308 distinct situations"):
        for name in "calibration", "share intervals", "elasticity intervals", "own elasticities":
            jobs[name.capitalize() + suffix] = forecasting, name, jitter
    for name, job in jobs.items():
        now, then = both(*job, runs=5, enough=2)
        # A default fit is more accurate than the release's, and so differs.
        agree = (
            (job[0] is fitting and len(job) == 2)
            or then.failure
            or abs(now.result - then.result) < 1e-3
        )
        print_row(
            name, digits(now.median), then.failure or digits(then.median), speedup(now, then, agree)
        )


def beside_xlogit() -> None:
    """xlogit's draws are our plain Halton ones, so netmev can tell how many it needs."""
    from .peers import cases, runs
    from .tables import write_tables

    data = electricity()
    for size in 1000 * 2 ** np.arange(7):
        fit = tariffs(nm.Draws("halton", int(size), scramble=False)).fit(
            data, start=ESTIMATES, progress=False
        )
        if abs(fit.loglikelihood - truth(tariffs, data, fit.params)) < 1:
            break
    own, long = run(fitting, "normals", runs=5).median, pd.read_csv(DATA / "electricity_long.csv")
    entry = cases.CASES["electricity"].peers[0]
    with tempfile.TemporaryDirectory() as folder:
        for name, draws in ("small", 20), ("full", size):
            tables = {"long": long, "draws": pd.DataFrame({"number": [draws]})}
            write_tables(Path(folder, name), tables)
        peer = runs.run(entry, "electricity", Path(folder), limit=400 * own, runs=1)
    took = peer.stopped_at or (peer.seconds or [np.nan])[0]
    print(
        f"\nTo come within 1 of the truth, xlogit needs {size:,} of its draws, and "
        + (
            peer.failure
            or f"{'was stopped at' if peer.stopped_at else 'takes'} {digits(took)} s:"
            f" {'over ' * bool(peer.stopped_at)}{digits(took / own)} times our default fit"
        )
        + "."
    )


def main() -> None:
    warnings.simplefilter("ignore")
    print(machine())
    accuracy()
    speed()
    beside_xlogit()


if __name__ == "__main__":
    main()
