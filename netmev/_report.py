"""The summary of a fit, as plain text."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ._arrays import Floats
from ._estimation.estimate import Estimate
from ._expressions.evaluate import evaluate
from ._likelihood.objective import Description, Objective

_WIDTH = 80


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summarise(
    likelihood: Objective,
    estimate: Estimate,
    covariance: Floats,
    kind: str,
    problems: Sequence[str],
    active: Sequence[str],
    simulation_error: float,
    correlations: pd.DataFrame,
) -> Summary:
    about = likelihood._describe()
    clustered = about.panel and (kind == "robust" or about.by_person)
    notes = [f"Standard errors: {kind}{', clustered by person' if clustered else ''}."]
    if kind != "robust" and (about.weighted or (about.panel and not clustered)):
        notes[0] += f" With {'weights' if about.weighted else 'a panel'}, prefer summary('robust')."
    if estimate.constants is not None:
        notes.append(
            f"{np.isfinite(estimate.constants).sum():,} constants match the sample's shares; all"
            " but one count as parameters."
        )
    if about.draws:
        notes.append(
            f"Draws: {about.draws}. Simulation error of the log-likelihood: {simulation_error:.2f}."
        )
        notes.append(f"Random: {about.random}.")
    if estimate.method == "em":
        notes.append(
            "In place of the Hessian, the recursion uses its simulated scores' outer product."
        )
    if active:
        notes.append(
            "Active constraints, on which the standard errors are conditional:"
            f" {'; '.join(active)}."
        )
    blocks = [
        _heading(about, estimate),
        _paragraphs([f"WARNING: {problem}" for problem in problems]),
        _statistics(about, estimate),
        _parameter_table(likelihood, estimate, covariance),
        _scale_table(likelihood, estimate, covariance),
        _correlation_table(correlations),
        _paragraphs(notes),
    ]
    return Summary("\n\n".join(block for block in blocks if block))


def _paragraphs(texts: Sequence[str]) -> str:
    return "\n".join(
        textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
        for text in texts
    )


def _table(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Columns are aligned right, except those in `left`."""
    rows = [[cell if cell.isprintable() else repr(cell)[1:-1] for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(w) if i in left else cell.rjust(w)
            for i, (cell, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def _number(x: float, digits: int = 5) -> str:
    return "" if np.isnan(x) else f"{x:#.{digits}g}".rstrip(".")


def _test(difference: float, error: float, sides: int) -> list[str]:
    if not error > 0:
        return ["", ""]
    t = difference / error
    p = sides * ndtr(-abs(t))
    return [f"{t:.2f}", "<0.0001" if p < 1e-4 else f"{p:.4f}"]


def _heading(about: Description, estimate: Estimate) -> str:
    state = "converged" if estimate.ending == "converged" else f"NOT CONVERGED ({estimate.ending})"
    return f"{about.family}: {state} after {estimate.iterations} iterations ({estimate.method})"


def _statistics(about: Description, estimate: Estimate) -> str:
    final, count, made = estimate.loglikelihood, len(estimate.x), about.observations
    null = about.null_loglikelihood if about.null_compares else 0
    if estimate.constants is not None:
        count += int(np.isfinite(estimate.constants).sum()) - 1
    sample = [
        (name, f"{x:,.12g}") for name, x in (about.counts | {"Free parameters": count}).items()
    ]
    sample += [("", "")] * (6 - len(sample))
    quality = [
        ("Null log-likelihood", f"{null:,.3f}" if null else ""),
        ("Final log-likelihood", f"{final:,.3f}"),
        ("Rho-squared", f"{1 - final / null:.4f}" if null else ""),
        ("Adjusted rho-squared", f"{1 - (final - count) / null:.4f}" if null else ""),
        ("AIC", f"{2 * count - 2 * final:,.3f}"),
        ("BIC", f"{count * np.log(made) - 2 * final:,.3f}"),
    ]
    rows = [
        (*left, "", name if value else "", value)
        for left, (name, value) in zip(quality, sample, strict=True)
    ]
    return _table(rows, left=(0, 3))


def _parameter_table(likelihood: Objective, estimate: Estimate, covariance: Floats) -> str:
    parameters, diagnosis, constraints = (
        likelihood._parameters,
        estimate.diagnosis,
        likelihood._constraints,
    )
    free = parameters.free
    errors = np.full(len(parameters.names), np.nan)
    errors[free] = np.sqrt(np.diag(covariance))
    marks = np.where(parameters.fixed, "fixed", "").astype(object)
    if diagnosis is not None:
        marks[free[constraints.jacobian(estimate.x)[diagnosis.active].indices]] = (
            "constraint active"
        )
        marks[free[estimate.x == constraints.lower]] = "at lower bound"
        marks[free[estimate.x == constraints.upper]] = "at upper bound"
        for group in diagnosis.together:
            marks[free[group]] = "not identified"
        marks[free[list(diagnosis.diverging)]] = "diverging"
    rows = [
        [name, _number(value), _number(error, 3), *_test(value, error, 2), mark]
        for name, value, error, mark in zip(
            parameters.names, parameters.whole(estimate.x), errors, marks, strict=True
        )
    ]
    return _table([["Parameter", "Estimate", "Std. error", "t", "p", ""], *rows], left=(0, 5))


def _correlation_table(table: pd.DataFrame) -> str:
    rows = [
        [str(name), _number(value), _number(error, 3), *_test(value, error, 2)]
        for name, value, error in zip(
            table.index, table["estimate"], table["std_error"], strict=True
        )
    ]
    return (
        _table([["From the Cholesky factor", "Estimate", "Std. error", "t", "p"], *rows])
        if rows
        else ""
    )


def _scale_table(likelihood: Objective, estimate: Estimate, covariance: Floats) -> str:
    """Each scale against its parent's. Of several parents or situations, the nearest counts."""
    parameters, rules = likelihood._parameters, likelihood._constraints.rules
    theta = parameters.whole(estimate.x)
    gaps = rules.functions.value(theta)
    jacobian = rules.functions.jacobian(theta)[:, parameters.free]
    nearest: dict[str, int] = {}
    for entry in np.argsort(gaps, kind="stable"):
        rule = rules.rules[rules.functions.source[entry]]
        if rule.nest is not None and rule.high.op != "constant":
            nearest.setdefault(rule.high_label, int(entry))
    if not nearest:
        return ""
    if estimate.diagnosis is not None and estimate.ending == "converged":
        covariance = np.where(
            estimate.diagnosis.pinned | estimate.diagnosis.pinned[:, None], 0, covariance
        )

    rows = []
    for entry in sorted(nearest.values(), key=rules.functions.source.__getitem__):
        rule = rules.rules[rules.functions.source[entry]]
        part = slice(*jacobian.indptr[entry : entry + 2])
        index, slope = jacobian.indices[part], jacobian.data[part]
        variance = (
            np.nan if gaps[entry] < 1e-9 else slope @ covariance[np.ix_(index, index)] @ slope
        )
        mu = evaluate([rule.high], None, theta)[0]
        ends = dict.fromkeys([mu.min(), mu.max()])
        rows.append(
            [
                rule.high_label,
                " to ".join(_number(x) for x in ends),
                " to ".join(_number(1 / x, 4) for x in ends),
                rule.low_label,
                *_test(gaps[entry], np.sqrt(max(variance, 0)), 1),
                "equals its parent's" if gaps[entry] < 1e-9 else "",
            ]
        )
    return _table(
        [["Scale", "mu", "1/mu", "Parent's", "t", "p (1-sided)", ""], *rows], left=(0, 3, 6)
    )
