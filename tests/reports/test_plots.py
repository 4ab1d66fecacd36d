import io
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import netmev as nm
from netmev import plots
from tests.simulated import choices, model, panel, result, route_fit, trips

matplotlib = pytest.importorskip("matplotlib")


def words(figure):
    """All the text that is drawn. What Matplotlib reads as mathematics comes in pieces."""
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg")
    return re.findall(r">([^<>]+)</text>", picture.getvalue())


def test_estimates_have_their_intervals():
    fit = result("deep")
    [ax] = plots.estimates(fit, ["asc", "b_cost"], kind="robust", level=0.9).axes
    names = [x.get_text() for x in ax.get_yticklabels()]
    assert names == ["asc[bus]", "asc[rail]", "asc[walk]", "b_cost"]
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    expected = stats.norm.interval(0.9, fit.params[names], fit.std_errors("robust")[names])
    assert drawn == pytest.approx(np.transpose(expected))
    several = plots.estimates({"_a": result("by_mode"), "routes": route_fit("turns")})
    assert {"idle", "b_time", "_a"} <= {x.strip() for x in words(several)}


def test_the_heat_map_has_demand_down_its_rows():
    fit = result("nested")
    ax = plots.elasticities(fit, panel(), "cost", ["rail", "car"]).axes[0]
    expected = fit.elasticities(panel(), "cost", of="car")[["rail", "car"]]
    assert ax.images[0].get_array()[:, 1].tolist() == pytest.approx(expected.tolist())
    assert "walk" not in words(plots.elasticities(result("calibrated"), panel(), "cost"))


def test_shares_are_bars_or_points():
    fit, frame = result("logit"), trips()
    observed, predicted = plots.shares(fit, panel()).axes[0].containers
    assert observed.datavalues == pytest.approx(
        100 * frame.groupby("mode").chosen.mean().to_numpy()
    )
    assert predicted.datavalues == pytest.approx(100 * fit.shares(panel()).to_numpy())
    frame["mode"] += frame.person.astype(str)
    many = plots.shares(fit, choices(frame))
    assert many.axes[0].get_title("left").startswith("480 alternatives")
    assert many.axes[0].lines[0].get_ydata().sum() == pytest.approx(1)


def test_tastes_follow_their_distributions():
    fit = result("mixed")
    x, density = plots.tastes(fit).axes[0].lines[0].get_data()
    assert density == pytest.approx(
        stats.norm.pdf(x, *fit.params[["b_time", "b_time_sd"]]), abs=2e-3
    )
    shown = words(plots.tastes(result("distributions"), panel()))
    assert f"{stats.norm.cdf(1):.0%}" in shown  # the mass that is censored
    mean = -np.exp(-0.6 + 0.4 * trips().age + 0.3**2 / 2).mean()
    assert any(text.startswith(f"mean {mean:.3g},") for text in shown)
    fit = result("classes")
    second = stats.logistic.cdf(fit.params["a"] + fit.params["g"] * trips().age).mean()
    assert {f"{second:.0%}", f"{1 - second:.0%}"} <= set(words(plots.tastes(fit, panel())))


def test_convergence_shows_the_history():
    history, figure = result("adaptive").history, plots.convergence(result("adaptive"))
    assert figure.axes[0].lines[0].get_ydata().tolist() == history.loglikelihood.tolist()
    assert figure.axes[2].lines[0].get_ydata().tolist() == history.draws.tolist()
    assert len(words(plots.convergence(result("unfinished")))) > 5


def test_a_small_network_shows_every_node_and_its_estimates():
    fit = result("deep")
    expected = {
        "top",
        "inner",
        "walk",
        f"μ = {fit.params['mu_inner']:.3g}",
        f"{fit.params['s']:.3g}",
    }
    assert expected <= set(words(plots.network(fit)))
    assert {"n10", "μ = 1.3"} <= set(words(plots.network(result("cyclic"))))
    by_mode = nm.Model(dict.fromkeys("abc", "0"), [], network=nm.Network.nested({"n": ["a", "b"]}))
    assert "c" in words(plots.network(by_mode))


def test_a_large_network_is_summarised():
    frame = pd.DataFrame({"id": range(50_000)}).eval("brand = id % 150\nkind = id // 1000")
    network = nm.Network.from_categories(frame, alternative="id", by=["brand", "kind"], mu=2)
    assert {"150 nests", "50 nests", "50,000", "μ = 2"} <= set(words(plots.network(network)))
    assert "↺" in " ".join(words(plots.network(result("cyclic"), most=1)))


def test_labels_with_dollars_stay_text():
    label = r"$5 \frac$"
    data = choices(trips().replace({"mode": {"bus": label}}))
    network = nm.Network.nested({"$n$": [label, "rail"]})
    fit = model(" + c[mode]", {"c": nm.Parameter(reference="car")}, network=network).fit(data)
    assert f"c[{label}]" in words(plots.estimates(fit))
    for figure in (
        plots.network(fit),
        plots.shares(fit, data),
        plots.elasticities(fit, data, "cost"),
    ):
        assert label in words(figure)


def test_a_figure_goes_on_your_axes_in_a_page_or_in_a_notebook():
    figure = plots.estimates(result("logit"))
    assert pickle.loads(pickle.dumps(figure))._repr_png_().startswith(b"\x89PNG")
    assert 'src="data:image/png;base64,iVBOR' in result("logit").report().to_html(figures=[figure])
    ax = matplotlib.figure.Figure().add_subplot()
    assert plots.shares(result("logit"), panel(), ax=ax) is ax.figure and ax.containers


def test_what_cannot_be_drawn_is_explained():
    for draw, message in [
        (lambda: plots.network(result("logit")), "no network"),
        (lambda: plots.tastes(result("logit")), "no `random`"),
        (lambda: plots.tastes(result("classes")), "'age'. Pass `data`"),
        (lambda: plots.estimates(result("calibrated")), "result of a fit"),
        (lambda: plots.estimates(result("logit"), "b_cots"), "Did you mean 'b_cost'"),
        (lambda: plots.shares(result("logit"), choices(chosen=None)), "no observed shares"),
    ]:
        with pytest.raises(nm.InputError, match=message):
            draw()


def test_matplotlib_is_optional_and_its_state_is_left_alone():
    code = """
import sys, netmev as nm, pytest
network = nm.Network.nested({"n": [1, 2]})
sys.modules["matplotlib"] = None
with pytest.raises(ImportError, match="netmev.plot"):
    nm.plots.network(network)
del sys.modules["matplotlib"]
import matplotlib
settings = lambda: {k: matplotlib.rcParams[k] for k in matplotlib.rcParams if k != "backend"}
before = settings()
nm.plots.network(network)._repr_png_()
assert "matplotlib.pyplot" not in sys.modules and settings() == before
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
