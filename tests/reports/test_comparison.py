import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netmev as nm
from tests.simulated import choices, model, nests, panel, result, route_fit, routes, trips

BUS = " + a * (mode == 'bus')"


def test_the_statistic_and_its_probability():
    small, large = model().fit(choices()), model(BUS + " + c * cost**2", ["a", "c"]).fit(choices())
    test = nm.likelihood_ratio_test(small, large)
    assert test == nm.likelihood_ratio_test(large, small)
    assert test.statistic == 2 * (large.loglikelihood - small.loglikelihood)
    assert test.p_value == pytest.approx(np.exp(-test.statistic / 2))  # exact for two
    assert (test.degrees_of_freedom, test.cautions) == (2, ())


def test_constants_by_contraction_count_as_parameters():
    by_hand = model(" + asc[mode]", {"asc": nm.Parameter(reference="car")}).fit(panel())
    one, other = (
        nm.likelihood_ratio_test(result("logit"), fit)
        for fit in (by_hand, model().fit(panel(), constants=True))
    )
    assert other.degrees_of_freedom == 3 and other.p_value == pytest.approx(one.p_value)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: model(BUS, ["a"]).fit(choices(trips()[4:])), "480 observations and 479"),
        (lambda: model(BUS, ["a"]).fit(choices(weight="1 + age")), "weights differ"),
        (lambda: result("hybrid"), "only one explains 'agree', 'score'"),
        (lambda: result("logit"), "both models have 2"),
        (lambda: result("unfinished"), "not converged"),
        (lambda: model("", ["idle"]).fit(panel()), "does not identify 'idle'"),
        (lambda: nm.Model("b[mode] * cost", ["b"]).fit(panel()), "fits worse"),
        (lambda: result("calibrated"), "result of a fit"),
    ],
)
@pytest.mark.filterwarnings("ignore::netmev.EstimationWarning")
def test_a_test_that_does_not_hold_is_refused(other, message):
    with pytest.raises(nm.InputError, match=message):
        nm.likelihood_ratio_test(result("logit"), other())


def test_samples_of_one_size_are_told_apart_by_their_signatures():
    small, large = result("logit"), model(BUS, ["a"]).fit(choices(trips(stream=9)))
    with pytest.raises(nm.InputError, match="choices differ"):
        nm.likelihood_ratio_test(small, large)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nested", "'mu_public' on a bound"),
        ("nested", "a person's choices"),
        ("mixed", "standard error of about"),
        ("correlated", "'chol[b_cost,b_cost]'"),
        ("classes", "numbers of classes"),
        ("constants", "below the maximum"),
    ],
)
def test_a_doubtful_test_is_flagged(name, message):
    assert message in " ".join(nm.likelihood_ratio_test(result("logit"), result(name)).cautions)


def test_bounds_weights_and_other_names_are_flagged():
    data = choices(weight="1 + age")
    small = nm.Model("b * cost", ["b"]).fit(data)
    large = model(BUS, {"a": nm.Parameter(lower=0.5)}).fit(data)
    cautions = " ".join(nm.likelihood_ratio_test(small, large).cautions)
    assert all(x in cautions for x in ("estimates 'b'", "a >= 0.5", "sampling weights"))
    test = nm.likelihood_ratio_test(result("logit"), result("nested"))
    assert f"{stats.norm.sf(test.statistic**0.5):.2g}" in test.cautions[0]


def test_models_stand_side_by_side_and_each_is_tested_against_the_one_before():
    fits = {name: result(name) for name in ("mixed", "logit", "nested", "unfinished")}
    report = nm.compare_fits(fits, "robust")
    parameters, tests = report.tables["Parameters"], report.tables["Likelihood-ratio tests"]
    for name, fit in fits.items():
        assert parameters[name].dropna().to_dict() == fit.params.to_dict()
        errors = parameters[f"{name} std_error"].dropna()
        assert errors.to_dict() == fit.std_errors("robust").dropna().to_dict()
        assert report.tables["Statistics"].loc["Final log-likelihood", name] == fit.loglikelihood
    assert list(zip(tests.index, tests.unrestricted, tests.p.notna(), strict=True)) == [
        ("nested", "mixed", True),
        ("logit", "nested", True),
        ("logit", "unfinished", False),
    ]
    assert "WARNING: 'unfinished': The fit reached" in str(report)


def test_other_samples_are_flagged_and_names_stay_text():
    report = nm.compare_fits({"=A1": result("logit"), "<b>": result("hybrid")})
    assert "not fitted to the same sample" in str(report)
    assert report.to_csv().startswith("table,name,'=A1,") and "<b></" not in report.to_html()
    assert "&lt;b&gt;</th>" in report.to_html()


def test_pairs_can_be_named():
    fits = [result("logit"), result("nested"), result("mixed")]
    tests = nm.compare_fits(fits, tests=[("Model 3", "Model 1")]).tables["Likelihood-ratio tests"]
    assert tests.loc["Model 1", "df"] == 2 and len(tests) == 1
    for arguments, message in [
        ({"fits": fits, "tests": [("Model 1", "Model 4")]}, "Model 4"),
        ({"fits": fits, "tests": ["Model 1", "Model 2"]}, "pairs"),
        ({"fits": fits, "holdout": trips()}, "ChoiceData"),
        ({"fits": fits, "holdout": choices(chosen=None)}, "no choices"),
        ({"fits": []}, "at least one"),
        ({"fits": fits[0]}, "a list of fits"),
    ]:
        with pytest.raises(nm.InputError, match=message):
            nm.compare_fits(**arguments)


@pytest.mark.parametrize("name", ["nested", "constants", "correlated"])
def test_holdout_measures_follow_from_the_predictions(name):
    frame = trips(stream=20).assign(w=lambda x: 1 + x.age)
    frame = frame[frame.chosen | (frame.cost < 4)]
    fit, data = result(name), choices(frame, weight="w", person="person")
    found = nm.compare_fits({"m": fit}, holdout=data).tables["Hold-out validation"]["m"]
    rows = frame.merge(
        fit.predict(data), left_on=["trip", "mode"], right_on=["situation", "alternative"]
    )
    rows["best"] = rows.probability == rows.groupby("trip").probability.transform("max")
    made = rows[rows.chosen]
    gaps = ((rows.probability - rows.chosen) * rows.w).groupby(rows["mode"]).sum() / made.w.sum()
    assert found["Log-likelihood"] == pytest.approx(made.w @ np.log(made.probability))
    assert found["Hit rate"] == pytest.approx(np.average(made.best, weights=made.w))
    assert found["Mean probability"] == pytest.approx(np.average(made.probability, weights=made.w))
    assert found["Misplaced share"] == pytest.approx(gaps.abs().sum() / 2)


def test_on_its_own_sample_the_holdout_is_the_fit():
    fits = {name: result(name) for name in ("constants", "correlated", "hybrid")}
    found = nm.compare_fits(fits, holdout=panel()).tables["Hold-out validation"]
    expected = [fits["constants"].loglikelihood, fits["correlated"].loglikelihood, np.nan]
    assert found.loc["Log-likelihood by person"].tolist() == pytest.approx(expected, nan_ok=True)
    fit = route_fit("turns")
    found = nm.compare_fits([fit], holdout=routes("turns")).tables["Hold-out validation"]
    assert found.loc["Log-likelihood", "Model 1"] == pytest.approx(fit.loglikelihood)


def test_ties_share_a_hit_and_counts_count():
    menu = pd.DataFrame({"mode": ["bus", "car", "rail"], "cost": [1, 1, 9], "minutes": 0})
    made = pd.DataFrame({"pick": ["bus", "rail"], "n": [3, 1]})
    data = nm.ChoiceData.from_tables(
        made, alternatives=menu, alternative="mode", choice="pick", count="n"
    )
    found = nm.compare_fits([model(network=nests(1)).fit(panel())], holdout=data)
    assert found.tables["Hold-out validation"].loc[["Choices", "Hit rate"], "Model 1"].tolist() == [
        4,
        0.375,
    ]
