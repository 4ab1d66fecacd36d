"""The tables of each case, at full size or small, and who runs it with which settings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from ..designs import simulate
from ..tables import Tables

DATA = Path(__file__).resolve().parents[3] / "shared/data"


@dataclass(frozen=True)
class Entry:
    label: str
    adapter: str  # the module with_<adapter>
    environment: str | None = None  # of `environments.PINS`; None is netmev's own
    settings: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Case:
    title: str
    function: str  # of each adapter
    tables: Callable[[bool], Tables]  # small or not
    peers: list[Entry]


def swissmetro(small: bool) -> Tables:
    frame = pd.read_csv(DATA / "swissmetro.dat", sep="\t")
    frame = frame[frame.PURPOSE.isin([1, 3]) & (frame.CHOICE != 0)]
    return {"wide": frame[:: 5 if small else 1]}


def electricity(small: bool) -> Tables:
    frame = pd.read_csv(DATA / "electricity_long.csv")
    return {"long": frame, "draws": pd.DataFrame({"number": [200 if small else 1000]})}


def destinations(size: int, trips: int, nests: dict[str, tuple[int, float]], small: bool) -> Tables:
    """Trips to zones. Times and costs differ on every trip, so no two share a situation.

    `nests` gives each grouping of the zones its number of nests and their common scale. A zone
    has an equal share in each grouping.
    """
    random = np.random.default_rng(0)
    if small:
        size, trips, nests = 12, 1000, {name: (3, mu) for name, (_, mu) in nests.items()}
    zones = pd.DataFrame({name: random.permutation(size) % n for name, (n, _) in nests.items()})
    x = {
        "time": random.uniform(0, 3, (trips, size)),
        "cost": random.uniform(0, 3, (trips, size)),
        "size": np.tile(random.normal(size=size), (trips, 1)),
    }
    utility = -1.0 * x["time"] - 0.5 * x["cost"] + 0.7 * x["size"]
    weight = np.zeros_like(utility)  # P(nest) P(zone | nest), summed, less a common factor
    for name, (n, mu) in nests.items():
        for members in np.arange(n)[:, None] == zones[name].to_numpy():
            total = logsumexp(mu * utility[:, members], axis=1, keepdims=True)
            weight[:, members] += np.exp(mu * utility[:, members] + (1 / mu - 1) * total)
    choice = np.argmax(np.log(weight) + random.gumbel(size=weight.shape), axis=1)

    trip, zone = np.divmod(np.arange(trips * size), size)
    long = {"trip": trip + 1, "zone": zone + 1, "chosen": (zone == choice[trip]).astype(np.int8)}
    wide = {f"{name}_{j + 1}": x[name][:, j] for name in x for j in range(size)}
    return {
        "zones": zones.assign(zone=zones.index + 1),
        "long": pd.DataFrame(long | {name: values.ravel() for name, values in x.items()}),
        "wide": pd.DataFrame(wide | {"choice": choice + 1}),
    }


def paper(small: bool) -> Tables:
    design = simulate("200 nests", 10_000 if small else 500_000)
    return {"alternatives": design.alternatives, "choices": design.choices, "arcs": design.arcs}


NETMEV = Entry("netmev", "netmev")
OLD_BIOGEME = Entry("Biogeme 3.2.14", "biogeme", "biogeme-3.2.14")
NEW_BIOGEME = Entry(
    "Biogeme 3.3.5",
    "biogeme",
    "biogeme-3.3.5",
    {"optimization_algorithm": "scipy", "calculating_second_derivatives": "never"},
)
CASES = {
    "swissmetro": Case(
        "Swissmetro, cross-nested", "swissmetro", swissmetro, [OLD_BIOGEME, NEW_BIOGEME]
    ),
    "cross-nested": Case(
        "Cross-nested, 300 alternatives",
        "destinations",
        partial(destinations, 300, 2000, {"region": (5, 1.5), "kind": (5, 2.0)}),
        [NEW_BIOGEME],
    ),
    "nested": Case(
        "Nested, 1,000 alternatives",
        "destinations",
        partial(destinations, 1000, 5000, {"region": (20, 1.5)}),
        [Entry("larch 6.0.46", "larch", "larch-6.0.46")],
    ),
    "electricity": Case(
        "Mixed Electricity, 1,000 draws",
        "electricity",
        electricity,
        [Entry("xlogit 0.2.7", "xlogit", "xlogit-0.2.7", {"batch_size": 50})],
    ),
    "paper": Case(
        "200 nests, 500,000 alternatives",
        "paper",
        paper,
        [Entry("Mai et al., one gradient", "scipy")],
    ),
}
