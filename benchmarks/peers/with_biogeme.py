"""Cross-nested logit in Biogeme 3.2 (C++) or 3.3 (JAX), with no report or iteration files."""

from importlib.metadata import version

from biogeme import models
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, Variable
from biogeme.nests import NestsForCrossNestedLogit, OneNestForCrossNestedLogit
from biogeme.parameters import Parameters

from ..measure import THREADS

ON_JAX = not version("biogeme").startswith("3.2.")
LIBRARIES = ["biogeme", "jax" if ON_JAX else "cythonbiogeme", "numpy"]


def _fitted(frame, utilities, available, nests, choice, **settings):
    nests = NestsForCrossNestedLogit(list(utilities), tuple(nests))
    log_probability = models.logcnl(utilities, available, nests, Variable(choice))
    parameters = Parameters()
    files = ["generate_html", "generate_yaml" if ON_JAX else "generate_pickle", "save_iterations"]
    for name, value in (dict.fromkeys(files, False) | settings).items():
        parameters.set_value(name, value)
    parameters.set_value("number_of_threads", THREADS)
    results = BIOGEME(Database("data", frame), log_probability, parameters=parameters).estimate()
    estimates = results.get_beta_values()
    if ON_JAX:
        value = results.final_log_likelihood
        errors = {name: results.get_parameter_std_err(name) for name in estimates}
    else:
        value, errors = results.data.logLike, {b.name: b.stdErr for b in results.data.betas}
    return value, estimates, errors


def _coefficients(*names):
    return (Beta(name, 0, None, None, 0) for name in names)


def _scale(name):
    return Beta(name, 1, 1, 10, 0)


def swissmetro(wide, **settings):
    """Derived columns are made once, as Biogeme's own examples do it."""

    def fit():
        paying, stated = wide.GA == 0, wide.SP != 0
        frame = wide[["CHOICE", "SM_AV"]].assign(
            TRAIN_AV=wide.TRAIN_AV * stated,
            CAR_AV=wide.CAR_AV * stated,
            TRAIN_CO=wide.TRAIN_CO * paying / 100,
            SM_CO=wide.SM_CO * paying / 100,
            CAR_CO=wide.CAR_CO / 100,
            **wide[["TRAIN_TT", "SM_TT", "CAR_TT"]] / 100,
        )
        train, car, time, cost = _coefficients("asc_train", "asc_car", "b_time", "b_cost")
        modes = {1: "TRAIN", 2: "SM", 3: "CAR"}
        utilities = {
            j: time * Variable(f"{mode}_TT") + cost * Variable(f"{mode}_CO")
            for j, mode in modes.items()
        }
        utilities[1] += train
        utilities[3] += car
        available = {j: Variable(f"{mode}_AV") for j, mode in modes.items()}
        alpha = Beta("alpha", 0.5, 0, 1, 0)
        nests = [
            OneNestForCrossNestedLogit(_scale("mu_existing"), {1: alpha, 3: 1}, "existing"),
            OneNestForCrossNestedLogit(_scale("mu_public"), {1: 1 - alpha, 2: 1}, "public"),
        ]
        return _fitted(frame, utilities, available, nests, "CHOICE", **settings)

    return fit


def destinations(wide, zones, **settings):
    wide = wide.copy()  # in one block, as read_csv would leave it

    def fit():
        time, cost, size = _coefficients("b_time", "b_cost", "b_size")
        utilities = {
            j: time * Variable(f"time_{j}")
            + cost * Variable(f"cost_{j}")
            + size * Variable(f"size_{j}")
            for j in zones.zone.tolist()
        }
        by = zones.columns.drop("zone")
        scales = {column: _scale(f"mu_{column}") for column in by}
        nests = [
            OneNestForCrossNestedLogit(
                scales[column], dict.fromkeys(members.tolist(), 1 / len(by)), f"{column}_{level}"
            )
            for column in by
            for level, members in zones.groupby(column).zone
        ]
        return _fitted(wide, utilities, None, nests, "choice", **settings)

    return fit
