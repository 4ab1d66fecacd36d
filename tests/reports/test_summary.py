import re

import pytest

from tests.published import fitted


def row(text, start):
    return [re.split(r"\s{2,}", line) for line in text.splitlines() if line.startswith(start)]


def test_the_summary_of_swissmetro_nested():
    """The figures follow from Biogeme's estimates in ../shared/references/peers.toml."""
    summary = fitted("swissmetro_nested")[0].summary()
    assert repr(summary).startswith("Nested logit: converged")
    expected = {
        "Null log-likelihood": -6964.663,
        "Final log-likelihood": -5236.900,
        "Rho-squared": 1 - 5236.900 / 6964.663,
        "AIC": 2 * 5236.900 + 10,
        "BIC": 2 * 5236.900 + 5 * 8.81996,
    }
    for name, value in expected.items():
        assert float(row(summary, name)[0][1].replace(",", "")) == pytest.approx(value, abs=6e-4)
    assert row(summary, "asc_car") == [["asc_car", "-0.16716", "0.0371", "-4.50", "<0.0001"]]
    assert row(summary, "mu_existing")[1] == [
        "mu_existing",
        "2.0541",
        "0.4868",
        "1",
        "8.96",
        "<0.0001",
    ]
    robust = fitted("swissmetro_nested")[0].summary("robust")
    assert row(robust, "asc_car")[0][2:] == ["0.0545", "-3.07", "0.0022"]
