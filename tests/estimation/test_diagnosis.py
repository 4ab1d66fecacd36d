"""A fit names what is wrong with a model, and finds no fault with one that is only awkward."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from netmev._ground import memory
from tests.estimation.shop import DRAWS, NEST, panel, shop

FRAME = shop()
UTILITY = "b * price + c * q"
KINDS = {
    "logit": {},
    "nested": {"network": NEST},
    "mixed": {"random": {"b": nm.LogNormal(-1)}, "draws": DRAWS},
}
every_kind = pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)


def troubled(model, frame, message, method="trust-constr"):
    with pytest.warns(nm.EstimationWarning, match=message):
        return model.fit(panel(frame), method)


@pytest.mark.parametrize(
    ("random", "method", "message"),
    [
        ({"b": nm.LogNormal()}, "trust-constr", r"-infinity: 'b'.*LogNormal\(sign=-1\)"),
        ({"b": nm.LogNormal()}, "adaptive", r"-infinity: 'b'.*LogNormal\(sign=-1\)"),
        ({"c": nm.LogNormal(-1)}, "newton", r"-infinity: 'c'.*LogNormal\(sign=1\)"),
        ({"b": nm.JohnsonSB(0, 2)}, "newton", "'b'.*on the limit lower=0"),
    ],
)
def test_a_distribution_of_the_wrong_sign_runs_away(random, method, message):
    model = nm.Model(UTILITY, ["b", "c"], random=random, draws=DRAWS)
    fit = troubled(model, FRAME, message, method)
    assert not fit.converged and len(fit.problems) == 1
    assert fit.std_errors()[list(random)].isna().all()


@pytest.mark.parametrize(
    ("utility", "b"), [("exp(b) * price + c * q", 0), ("price / b + c * q", nm.Parameter(1, 0.01))]
)
def test_a_coefficient_that_can_only_approach_zero_runs_away(utility, b):
    assert not troubled(nm.Model(utility, {"b": b, "c": 0}), FRAME, "Diverging.*: 'b'").converged


def test_the_wrong_sign_in_willingness_to_pay_space():
    """b goes to 0 and c to infinity, while their product stays."""
    model = nm.Model("b * (price + c * q)", ["b", "c"], random={"b": nm.LogNormal()}, draws=DRAWS)
    with pytest.warns(nm.EstimationWarning, match=r"'b'.*LogNormal\(sign=-1\).*infinity: 'c'"):
        assert not model.fit(panel(shop(150)), starts=1).converged


def test_a_large_ratio_with_a_weak_divisor_is_no_runaway():
    frame = FRAME.assign(z=np.random.default_rng(1).normal(size=len(FRAME)))
    ratio, plain = (
        nm.Model(text, ["b", "c"]).fit(panel(frame))
        for text in ("b * (z + c * price)", "b * z + c * price")
    )
    assert ratio.converged and not ratio.problems
    assert ratio.params["c"] == pytest.approx(plain.params["c"] / plain.params["b"], 1e-3)


@pytest.mark.parametrize("method", ["trust-constr", "newton"])
def test_a_censored_taste_of_the_wrong_sign_is_named(method):
    model = nm.Model(UTILITY, ["b", "c"], random={"b": nm.CensoredNormal()}, draws=DRAWS)
    assert len(troubled(model, FRAME, "'b'.*on the limit lower=0", method).problems) == 1


def test_classes_with_the_same_tastes_are_named():
    model = nm.Model(UTILITY, ["b", "c"], classes=nm.LatentClasses(2, ["b"]))
    assert len(troubled(model, shop(300), "classes 1, 2 have the same tastes").problems) == 1


@every_kind
@pytest.mark.parametrize(
    "copy",
    [FRAME.q.astype("float32"), (1.17 * FRAME.q).round(5), (1.17 * FRAME.q).round(2)],
    ids=["single", "rounded", "cents"],
)
def test_a_near_copy_is_named(options, copy):
    model = nm.Model(UTILITY + " + e * z", ["b", "c", "e"], **options)
    fit = troubled(model, FRAME.assign(z=copy), "Near copy: what 'c', 'e' multiply")
    assert len(fit.problems) == 1 and "near copy" in fit.summary()


def test_a_near_copy_with_a_bound_is_named():
    model = nm.Model("b * price + e * z", {"b": nm.Parameter(upper=0), "e": 0})
    assert troubled(model, FRAME.assign(z=FRAME.price.astype("float32")), "Near copy").converged


def test_a_rounded_sum_is_named_and_an_exact_one_is_not_identified():
    model, total = nm.Model(UTILITY + " + e * z", ["b", "c", "e"]), FRAME.price + FRAME.q
    troubled(model, FRAME.assign(z=total.astype("float32")), "Near copy: what 'b', 'c', 'e'")
    troubled(model, FRAME.assign(z=total), "Not identified: 'b', 'c', 'e'")


def assert_same_fit(fit, expected, factors):
    """The named parameters and their errors are the expected ones times a factor."""
    assert fit.converged and not fit.problems
    assert fit.loglikelihood == pytest.approx(expected.loglikelihood, abs=1e-4)
    for name, factor in factors.items():
        assert fit.params[name] == pytest.approx(factor * expected.params[name], 1e-3)
        for kind in "hessian", "robust":
            error = factor * expected.std_errors(kind)[name]
            assert fit.std_errors(kind)[name] == pytest.approx(error, 1e-2)


@every_kind
def test_a_year_and_its_square_are_identified(options):
    model = nm.Model("b * price + e * t + f * t ** 2", list("bef"), **options)
    raw, centred = (model.fit(panel(FRAME.assign(t=FRAME.year - x))) for x in (0, 2010))
    assert_same_fit(raw, centred, {"b": 1, "f": 1})


@pytest.mark.parametrize("lower", [None, 0, -5])
@pytest.mark.parametrize("offset", [1e3, 1e5, 1.7e9])
def test_a_column_far_from_centred_beside_a_constant(offset, lower):
    declared = {"b": 0, "c": nm.Parameter(lower=lower), "k": 0}
    model = nm.Model("b * price + (k + c * q) * (item == 'a')", declared)
    far, near = (model.fit(panel(FRAME.assign(q=FRAME.q + x))) for x in (offset, 0))
    assert_same_fit(far, near, {"b": 1, "c": 1})


@every_kind
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_column_in_odd_units(options, unit):
    model = nm.Model(UTILITY, ["b", "c"], **options)
    odd, usual = (model.fit(panel(FRAME.assign(q=FRAME.q / x))) for x in (unit, 1))
    assert_same_fit(odd, usual, {"b": 1, "c": unit})


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"network": NEST}, "trust-constr"),
        ({"random": {"c": nm.Normal()}, "draws": DRAWS}, "trust-constr"),
        ({"classes": nm.LatentClasses(2, ["b", "c"])}, "em"),
    ],
    ids=["nested", "mixed", "classes"],
)
def test_the_scale_of_the_weights_changes_no_conclusion(options, method):
    frame, found = shop(300, classes=True), []
    for scale in 1, 1e-8, 1e8:
        data = panel(frame.assign(w=scale * (1 + frame.who % 2)), weight="w")
        fit = nm.Model(UTILITY, ["b", "c"], **options).fit(data, method, starts=1)
        statistics = fit.report().tables["Statistics"].value
        test = nm.likelihood_ratio_test(nm.Model("b * price", ["b"]).fit(data), fit)
        measures = statistics[["Rho-squared", "Adjusted rho-squared", "AIC", "BIC"]]
        errors = fit.std_errors("robust")
        found.append([*fit.params, *errors, *measures, test.statistic, fit.loglikelihood / scale])
    assert_allclose(found[1:], [found[0]] * 2, rtol=2e-3)


def test_correlated_names_a_taste_that_it_leaves_out():
    random = {"b": nm.Normal(), "c": nm.Uniform()}
    with pytest.warns(nm.EstimationWarning, match="`correlated=True` leaves out 'c'"):
        nm.Model(UTILITY, ["b", "c"], random=random, correlated=True)
    with pytest.warns(nm.EstimationWarning, match="leaves out every taste"):
        nm.Model(UTILITY, ["b", "c"], correlated=True)
    nm.Model(UTILITY, ["b", "c"], random=random, correlated=["b"])


def test_too_many_correlated_tastes_are_refused_before_the_data_are_read(monkeypatch):
    """The data lack these columns, so any later refusal would be of those."""
    monkeypatch.setattr(memory, "available_bytes", lambda: 16e9)
    names = [f"b{i}" for i in range(200)]
    utility, random = " + ".join(f"{b} * x{b}" for b in names), dict.fromkeys(names, nm.Normal())
    with pytest.raises(nm.InputError, match=r"20,300 parameters.*correlate fewer"):
        nm.Model(utility, names, random=random, correlated=True).fit(panel(FRAME))


@pytest.mark.parametrize("seed", range(4, 8))
def test_rounding_under_a_large_scale_does_not_pass_for_a_near_copy(seed):
    random, (situation, product) = np.random.default_rng(seed), np.divmod(np.arange(800), 8)
    frame = pd.DataFrame({"s": situation, "id": product, "x": random.normal(size=800)})
    frame["q"], keys = random.normal(size=8)[product], {"situation": "s", "alternative": "id"}
    network = nm.Network.nested({"n": [0, 1, 2, 3]}, mu="mu")
    truth = nm.Model("x + q / 3", [], network=network).at({"mu": 1000})
    p = truth.predict(nm.ChoiceData.from_long(frame, **keys)).probability.to_numpy()
    frame["n"] = random.multinomial(20, p.reshape(100, 8) * (1 - 1e-12)).ravel()
    parameters = {"b": 1, "k": 0, "a": nm.Parameter(reference=0), "mu": nm.Parameter(1000, 500)}
    model = nm.Model("b * x + k * q + a[id]", parameters, network=network)
    with pytest.warns(nm.EstimationWarning):
        fit = model.fit(nm.ChoiceData.from_long(frame, chosen="n", **keys))
    assert "Not identified" in str(fit.problems) and "Near copy" not in str(fit.problems)
    assert fit.params.abs().max() < 1e5
