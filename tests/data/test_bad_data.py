import numpy as np
import pandas as pd
import pytest

import netmev as nm

MODES = pd.DataFrame({"mode": ["bus", "car", "air"], "x": [1.0, 2, 3]})
TRIPS = pd.DataFrame({"trip": [17, 212], "z": [1.0, 2]})
OFFERS = (
    TRIPS[["trip"]].merge(MODES[["mode"]], how="cross").assign(price=[1.0, 2, 3, 4, 5, 6], open=1)
)
CHOICES = pd.DataFrame({"trip": [17, 212], "mode": ["car", "bus"], "n": [1, 2], "w": [1.0, 1]})


def bind(choices=CHOICES, utility="b * price * x * z", **changes):
    arguments = {"alternatives": MODES, "situations": TRIPS, "offers": OFFERS, "available": "open"}
    arguments |= {
        "choice": "mode",
        "alternative": "mode",
        "situation": "trip",
        "count": "n",
        "weight": "w",
    }
    return nm.Model(utility, ["b"]).bind(nm.ChoiceData.from_tables(choices, **arguments | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"offers": OFFERS.assign(price=[1, 2, np.nan, 4, 5, 6])}, "situation 17: 'air'.*'price'"),
        ({"offers": OFFERS.assign(price=[1, 2, 3, 4, np.inf, 6])}, "situation 212: 'car'.*'price'"),
        (
            {"offers": OFFERS.assign(price=[1, 2, np.nan, 4, 5, 6]), "utility": "b * (price > 2)"},
            "'price'",
        ),
        (
            {"offers": OFFERS.assign(price=[1, 2, "n/a", 4, 5, 6])},
            r"'price' is used as a number.*row 2: 'n/a'",
        ),
        ({"offers": OFFERS.assign(open=[1, 1, np.nan, 1, 1, 1])}, "`available`.*17: 'air'.*'open'"),
        ({"alternatives": MODES.assign(x=[1, None, 3])}, "17: 'car'; 212: 'car'.*'x'"),
        ({"alternatives": MODES.assign(x=["a", None, "b"]), "utility": "b[x]"}, "17: 'car'.*'x'"),
        ({"situations": TRIPS.assign(z=[1, np.nan])}, "3 available alternatives.*'z'"),
        ({"choices": CHOICES.assign(mode=["car", "buss"])}, "'buss'; rows 1.*Did you mean 'bus'"),
        ({"choices": CHOICES.assign(mode=["car", None])}, r"missing label \(at 1\)"),
        ({"choices": CHOICES.assign(trip=[17, 5])}, "cannot be found in `situations` .5"),
        (
            {"offers": OFFERS.assign(open=[1, 0, 1, 0, 1, 1])},
            "2 choices.*unavailable.*17: 'car'; 212: 'bus'",
        ),
        ({"offers": OFFERS.drop(index=1)}, "not on offer .situation 17: 'car'"),
        ({"offers": OFFERS.iloc[[0, 1, 2, 3, 4, 4]]}, "duplicate row .situation 212: 'car'"),
        ({"alternatives": MODES.iloc[[0, 1, 2, 2]]}, "duplicate key .'air'"),
        ({"situations": TRIPS.iloc[[0, 1, 1]]}, "duplicate key .212"),
        ({"choices": CHOICES.assign(trip=["17", "212"])}, "are text.*are numbers"),
        ({"choices": CHOICES.assign(n=[1, -2])}, r"'n' is negative in 1 row \(1\)"),
        ({"choices": CHOICES.assign(n=[np.inf, 1])}, r"'n' is missing .* \(0\)"),
        ({"choices": CHOICES.assign(w=[-1, 1])}, r"'w' is negative in 1 row \(0\)"),
        ({"choices": CHOICES.assign(w=[1, np.nan])}, r"'w' is missing .* \(1\)"),
        ({"choices": CHOICES.assign(n=0)}, "no choices"),
        ({"choices": CHOICES.iloc[:0]}, "`choices` has no rows"),
        ({"choices": None, "weight": None}, "no choices"),
        ({"choices": CHOICES.to_numpy()}, "must be a pandas DataFrame"),
        ({"choice": "mod"}, "no column 'mod'. Did you mean 'mode'"),
        ({"choice": ["mode"]}, "no column"),
        ({"available": "opn"}, "Unknown name 'opn'.*'open'"),
        ({"situations": TRIPS.assign(x=1)}, "'x' is ambiguous"),
        ({"situation": None}, "Give `situation`"),
        ({"alternatives": pd.concat([MODES, MODES.x], axis=1)}, "several columns named 'x'"),
    ],
    ids=range(31),
)
def test_tables(changes, message):
    with pytest.raises(nm.InputError, match=message):
        bind(**changes)


@pytest.mark.parametrize("available", ["open", "open * (z > 0)"])
@pytest.mark.parametrize("junk", [np.nan, np.inf])
def test_values_of_an_unavailable_alternative_are_ignored(available, junk):
    closed = OFFERS.assign(open=[1, 1, 0, 1, 1, 1])
    clean = bind(offers=closed, available=available)
    dirty = bind(offers=closed.assign(price=[1, 2, junk, 4, 5, 6]), available=available)
    assert dirty.value_and_gradient([0.2]) == clean.value_and_gradient([0.2])
    assert dirty.hessian([0.2]) == clean.hessian([0.2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": [1, 0, 0, -1, 0, 0]}, "'n' is negative"),
        ({"n": [1, 0, np.nan, 1, 0, 0]}, r"'n' is missing .* \(2\)"),
        ({"n": list("ynnynn")}, "'n' is used as a number"),
        ({"who": [1, 1, 2, 3, 3, 3]}, "varies within 1 situation .17"),
        ({"open": [0, 1, 1, 1, 1, 1]}, "unavailable .situation 17: 'bus'"),
    ],
)
def test_long(changes, message):
    frame = OFFERS.assign(n=[1, 0, 0, 1, 0, 0], who=1).assign(**changes)
    with pytest.raises(nm.InputError, match=message):
        nm.ChoiceData.from_long(
            frame, situation="trip", alternative="mode", chosen="n", available="open", person="who"
        )


@pytest.mark.parametrize(
    ("changes", "utility", "message"),
    [
        ({"alternatives": ["bus", "air"]}, "b", "'car'; rows 0"),
        ({"alternatives": [1, 2]}, "b", "are text.*are numbers"),
        ({"alternatives": ["bus", "car", "bus"]}, "b", "duplicate key"),
        ({"alternatives": "bus"}, "b", "must list"),
        ({"available": {"cat": "n"}}, "b", "'cat'.*Did you mean 'car'"),
        ({"available": {"car": "n > 1"}}, "b", "unavailable .situation 0: 'car'"),
        ({}, {"bus": "b"}, "no expression for 1 alternative .'car'"),
        ({}, {"bus": "b", "cra": "0"}, "'cra'.*Did you mean 'car'"),
    ],
)
def test_wide(changes, utility, message):
    arguments = {"alternatives": ["bus", "car"], "choice": "mode"} | changes
    with pytest.raises(nm.InputError, match=message):
        nm.Model(utility, ["b"]).fit(nm.ChoiceData.from_wide(CHOICES, **arguments))
