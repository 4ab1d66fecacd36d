"""The cases in netmev, with its default settings."""

from netmev import ChoiceData, Draws, Model, Network, Normal

LIBRARIES = ["netmev", "numpy"]


def _fitted(model, data):
    fit = model.fit(data, progress=False)
    if not fit.converged:
        raise RuntimeError("the fit did not converge")
    # A parameter on a bound has no standard error by design.
    return fit.loglikelihood, fit.params, fit.std_errors().dropna()


def swissmetro(wide):
    def fit():
        utility = {
            1: "asc_train + b_time * TRAIN_TT / 100 + b_cost * TRAIN_CO * (GA == 0) / 100",
            2: "b_time * SM_TT / 100 + b_cost * SM_CO * (GA == 0) / 100",
            3: "asc_car + b_time * CAR_TT / 100 + b_cost * CAR_CO / 100",
        }
        network = Network.cross_nested(
            {"existing": {1: "alpha", 3: 1}, "public": {1: "1 - alpha", 2: 1}},
            mu={"existing": "mu_existing", "public": "mu_public"},
        )
        available = {1: "TRAIN_AV * (SP != 0)", 2: "SM_AV", 3: "CAR_AV * (SP != 0)"}
        return _fitted(
            Model(utility, ["asc_train", "asc_car", "b_time", "b_cost", "alpha"], network=network),
            ChoiceData.from_wide(
                wide, alternatives=[1, 2, 3], choice="CHOICE", available=available
            ),
        )

    return fit


def destinations_model(long, zones):
    by = list(zones.columns.drop("zone"))
    network = Network.from_categories(
        zones, alternative="zone", by=by, mu={column: f"mu_{column}" for column in by}
    )
    utility = "b_time * time + b_cost * cost + b_size * size"
    return (
        Model(utility, ["b_time", "b_cost", "b_size"], network=network),
        ChoiceData.from_long(long, situation="trip", alternative="zone", chosen="chosen"),
    )


def destinations(long, zones):
    return lambda: _fitted(*destinations_model(long, zones))


def electricity(long, draws):
    """Plain Halton draws are xlogit's, so the two maximise the same function."""

    def fit():
        names = {f"b_{x}": x for x in ["pf", "cl", "loc", "wk", "tod", "seas"]}
        model = Model(
            " + ".join(f"{b} * {x}" for b, x in names.items()),
            list(names),
            random=dict.fromkeys(names, Normal()),
            draws=Draws("halton", int(draws.number[0]), scramble=False),
        )
        keys = {"situation": "chid", "alternative": "alt", "chosen": "choice", "person": "id"}
        return _fitted(model, ChoiceData.from_long(long, **keys))

    return fit


def paper_model(alternatives, choices, arcs):
    names = {f"b_{x}": x for x in alternatives.columns.drop("id")}
    utility = " + ".join(f"{b} * {x}" for b, x in names.items())
    return (
        Model(utility, list(names), network=Network.from_arcs(arcs)),
        ChoiceData.from_tables(
            choices, alternatives=alternatives, choice="id", alternative="id", count="n"
        ),
    )


def paper(alternatives, choices, arcs):
    return lambda: _fitted(*paper_model(alternatives, choices, arcs))
