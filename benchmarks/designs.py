"""The simulated designs of Mai, Frejinger, Fosgerau and Bastin (2017), drawn with plain NumPy.

Six attributes are uniform on [0, 5] with coefficients in [-2, -1], 1/mu is in [0.5, 1] and alpha
in [0, 1]. The arcs for each alternative are as many as in the paper's Table 1.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import netmev as nm

# name: upper nests, lower nests, mean arcs into an alternative
SHAPES = {"5 nests": (0, 5, 1.725), "200 nests": (0, 200, 2.98), "5 + 50 nests": (5, 50, 5.66)}
CHOICES = {10_000: 100_000, 100_000: 1_000_000, 500_000: 2_000_000}
ATTRIBUTES = [f"x{i}" for i in range(6)]


@dataclass
class Design:
    alternatives: pd.DataFrame
    choices: pd.DataFrame
    arcs: pd.DataFrame
    declared: list[str]
    truth: dict[str, float]

    def data(self) -> nm.ChoiceData:
        return nm.ChoiceData.from_tables(
            self.choices, alternatives=self.alternatives, choice="id", alternative="id", count="n"
        )

    def model(self) -> nm.Model:
        utility = " + ".join(f"b_{x} * {x}" for x in ATTRIBUTES)
        return nm.Model(utility, self.declared, network=nm.Network.from_arcs(self.arcs))


def _level(parent, child_value, alpha, mu):
    """The parents' values, and each arc's probability."""
    weight = alpha * np.exp(mu[parent] * child_value)
    total = np.bincount(parent, weight, len(mu))
    return np.log(total) / mu, weight / total[parent]


def simulate(
    shape: str | tuple[int, int, float],
    size: int,
    seed: int = 0,
    estimate_alphas: bool = False,
    choices: int | None = None,
) -> Design:
    """`shape` is a key of `SHAPES`, or like its values. The root is -1, and nests are below it.

    With `estimate_alphas`, every arc between nests has an alpha to estimate. With the root's
    fixed scale that is the paper's model of 312 parameters, less its two that nothing identifies.
    """
    upper, lower, degree = SHAPES.get(shape, shape)
    random = np.random.default_rng(seed)
    x = random.uniform(0, 5, (len(ATTRIBUTES), size))
    beta = random.uniform(-2, -1, len(ATTRIBUTES))

    # Distinct parents: a random first one, then random steps that stay within one lap.
    parents = 1 + random.binomial(min(lower, 12) - 1, (degree - 1) / (min(lower, 12) - 1), size)
    steps = random.integers(1, max(1, lower // 12) + 1, (size, min(lower, 12)))
    steps[:, 0] = random.integers(lower, size=size)
    used = np.arange(steps.shape[1]) < parents[:, None]
    child, parent = np.nonzero(used)[0], (np.cumsum(steps, axis=1) % lower)[used]
    alpha = random.uniform(0, 1, len(child))

    mu_upper = 1 / random.uniform(0.75, 1, upper)
    mu_lower = 1 / random.uniform(0.5, 0.75 if upper else 1, lower)
    value, leaf_probability = _level(parent, (beta @ x)[child], alpha, mu_lower)
    lower_label, upper_label = -2 - np.arange(lower), -2 - lower - np.arange(upper)
    links = []
    if upper:
        above, below = np.divmod(np.arange(upper * lower), lower)
        link_alpha = random.uniform(0, 1, upper * lower)
        value, link_probability = _level(above, value[below], link_alpha, mu_upper)
        links.append((upper_label[above], lower_label[below], link_alpha))
    top_alpha = random.uniform(0, 1, len(value))
    flow = _level(np.zeros(len(value), int), value, top_alpha, np.ones(1))[1]
    links.append((np.full(len(value), -1), upper_label if upper else lower_label, top_alpha))
    if upper:
        flow = np.bincount(below, flow[above] * link_probability)
    probability = np.bincount(child, flow[parent] * leaf_probability, size)
    choices = choices or CHOICES.get(size, 4 * size)
    counts = random.multinomial(choices, probability / probability.sum())

    ends = map(np.concatenate, zip(*links, (lower_label[parent], child, alpha), strict=True))
    arcs = pd.DataFrame(dict(zip(["parent", "child", "alpha"], ends, strict=True)))
    truth = {f"b_{a}": b for a, b in zip(ATTRIBUTES, beta, strict=True)}
    if estimate_alphas:
        between = arcs[(arcs.child < 0) & (arcs.parent < -1)]
        names = [f"alpha_{-k}_{-a}" for k, a in zip(between.parent, between.child, strict=True)]
        truth |= dict(zip(names, between.alpha, strict=True))
        arcs["alpha"] = pd.Series([*names, *arcs.alpha[len(names) :].tolist()], dtype=object)
    declared = list(truth)
    scales = zip([*lower_label, *upper_label], [*mu_lower, *mu_upper], strict=True)
    truth |= {f"mu[{nest}]": mu for nest, mu in scales}
    alternatives = pd.DataFrame({"id": np.arange(size), **dict(zip(ATTRIBUTES, x, strict=True))})
    chosen = pd.DataFrame({"id": np.flatnonzero(counts), "n": counts[counts > 0]})
    return Design(alternatives, chosen, arcs, declared, truth)
