"""Large mixed models: python -m benchmarks.mixing

Each fit has a process of its own, and includes standard errors.
"""

import time
import warnings
from statistics import median

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import netmev as nm

from .measure import in_new_process, machine, peak_megabytes, print_row, seconds

GRAPES = ["sweet", "crisp", "large", "organic"]
Figures = tuple[float, float, float, float]  # seconds, peak MB, MB before the fit, log-likelihood


def timed(fit) -> Figures:
    before, began = peak_megabytes(), time.perf_counter()
    value = fit()
    return time.perf_counter() - began, peak_megabytes(), before, value


def fitted(model, data) -> float:
    fit = model.fit(data, progress=False)
    if not fit.converged or fit.std_errors().isna().any():
        raise RuntimeError(fit.summary())
    return fit.loglikelihood


def grapes_frame(persons: int) -> pd.DataFrame:
    """The design of Molloy, Becker, Schmid and Axhausen (2021): three grapes and an opt-out."""
    random = np.random.default_rng(0)
    tastes = random.normal([1, 0.9, 2.5, 1.5], [0.4, 0.3, 1, 0.5], (persons, 4)).repeat(8, axis=0)
    x = random.integers(2, size=(8 * persons, 4, 4)) * np.array([1, 1, 1, 0])[:, None]
    choice = (np.einsum("nja,na->nj", x, tastes) + random.gumbel(size=x.shape[:2])).argmax(axis=1)
    frame = pd.DataFrame(
        {f"{name}_{j}": x[:, j, a] for j in range(3) for a, name in enumerate(GRAPES)}
    )
    return frame.assign(choice=choice, person=np.arange(8 * persons) // 8)


def grapes_model(frame: pd.DataFrame, draws: int = 1000) -> tuple[nm.Model, nm.ChoiceData]:
    data = nm.ChoiceData.from_wide(frame, alternatives=range(4), choice="choice", person="person")
    utility = {j: " + ".join(f"{name} * {name}_{j}" for name in GRAPES) for j in range(3)} | {3: 0}
    random = dict.fromkeys(GRAPES, nm.Normal())
    return nm.Model(utility, GRAPES, random=random, draws=nm.Draws(count=draws)), data


def grapes() -> Figures:
    model, data = grapes_model(grapes_frame(16_000))
    return timed(lambda: fitted(model, data))


def shared_draws() -> Figures:
    """2,000 persons make five choices each, in one situation."""
    random, size = np.random.default_rng(0), 100_000
    products = pd.DataFrame(
        {"id": range(size), "x": random.normal(size=size), "y": random.normal(size=size)}
    )
    products["u"], products["v"] = random.integers(40, size=(2, size))
    products["x"] += random.normal(size=40)[products.u] + random.normal(size=40)[products.v]
    model = nm.Model(
        "b * x + c * y",
        ["b", "c"],
        network=nm.Network.from_categories(products, alternative="id", by=["u", "v"], mu="mu"),
        random={"b": nm.Normal()},
        draws=nm.Draws(count=128, shared=True),
    )
    keys = {"alternatives": products, "alternative": "id", "person": "person"}
    people = pd.DataFrame({"person": range(2000), "id": 0, "n": 5})
    truth = model.at({"b": 0.5, "b_sd": 0.3, "c": -0.5, "mu": 1.5})
    sales = truth.simulate(nm.ChoiceData.from_tables(people, choice="id", count="n", **keys))
    return timed(
        lambda: fitted(model, nm.ChoiceData.from_tables(sales, choice="alternative", **keys))
    )


def thread_gain() -> float:
    model, data = grapes_model(grapes_frame(4000))
    likelihood, ratios = model.bind(data), []
    for i in range(15):
        times = []
        for threads in (1, 2):
            with threadpool_limits(threads, "openmp"), threadpool_limits(1, "blas"):
                x = likelihood.start + 1e-3 * (2 * i + threads)
                times.append(seconds(lambda x=x: likelihood.value_and_gradient(x)))
        ratios.append(times[0] / times[1])
    return median(ratios)


def main() -> None:
    warnings.simplefilter("ignore")
    print(machine())
    print_row(
        "Fit", "Seconds", "Peak MB", "MB beyond imports and data", "Log-likelihood", heading=True
    )
    cases = {
        "16,000 persons x 8 choices, 1,000 draws": grapes,
        "Cross-nested, 100,000 alternatives, 128 shared draws": shared_draws,
    }
    for name, case in cases.items():
        took, peak, before, value = in_new_process(case)
        print_row(name, f"{took:.1f}", f"{peak:,.0f}", f"{peak - before:,.0f}", f"{value:,.3f}")
    print(f"\nTwo threads give {in_new_process(thread_gain):.2f} times the speed of one.")


if __name__ == "__main__":
    main()
