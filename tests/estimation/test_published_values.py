"""From default starts, against Biogeme, xlogit and plain NumPy (../shared/references)."""

import pandas as pd
import pytest
from pandas.testing import assert_series_equal

from tests.published import fitted, reference

SMALL = [
    "modecanada_logit",
    "modecanada_paired_combinatorial",
    "swissmetro_logit",
    "swissmetro_nested",
    "swissmetro_cross_nested",
    "swissmetro_box_cox",
    "swissmetro_weighted_logit",
    "electricity_logit",
]
CASES = [(name, method) for name in SMALL for method in ("trust-constr", "newton")]
CASES += [("migration_logit", "newton"), ("migration_cross_nested", "trust-constr")]


def assert_near(series, expected, rtol):
    assert_series_equal(
        series, pd.Series(expected), rtol=rtol, atol=0, check_like=True, check_names=False
    )


@pytest.mark.parametrize(("name", "method"), CASES)
def test_estimates_and_standard_errors(name, method):
    expected, (fit, _) = reference(name), fitted(name, method)
    assert fit.converged
    assert fit.loglikelihood == pytest.approx(expected["loglikelihood"], abs=1e-3)
    assert_near(fit.params, expected["estimates"], 1e-4)
    assert_near(fit.std_errors(), expected["std_errors"], 1e-3)
    robust = expected.get(
        "numpy_robust_std_errors_squared_weights", expected.get("robust_std_errors")
    )
    if robust:
        assert_near(fit.std_errors("robust"), robust, 1e-3)
