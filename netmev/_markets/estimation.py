"""A whole fit to market shares: the start, one or two searches, and the record."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._choice.samples import markets_on
from .._data.choice_data import ChoiceData, tables_of
from .._data.markets import SHARE
from .._data.tables import Tables
from .._engine.compiler import Compiler
from .._engine.constraints import TOLERANCE, Constraints
from .._engine.engine import Engine
from .._estimation.taste_starts import taste_defaults
from .._forecast.crowd import Crowd
from .._forecast.qualities import Qualities
from .._forecast.setting import Setting
from .._ground.arrays import Floats
from .._ground.errors import InputError
from .._ground.labels import as_index
from .._ground.progress import Progress
from .._likelihood.starts import candidate_starts
from .._network.network import find_leaves
from .._specification.expansion import without_mixing
from .demand import Demand, Means
from .design import Design, Roles
from .divided import DividedDemand
from .inference import covariance, first_stage, overidentification, second_root
from .minima import Starts
from .problems import problems_of, upward_slopes
from .record import ShareRecord
from .search import Moments, Search


class Estimation:
    """`start` has values for some parameters. If `lenient`, it may have others too."""

    def __init__(
        self,
        compiler: Compiler,
        data: ChoiceData,
        roles: Roles,
        start: pd.Series | None,
        lenient: bool = False,
        client: Any = None,
    ) -> None:
        self._compiler, self._data, self._roles, self._client = compiler, data, roles, client
        self._tables = tables = _require_shares(tables_of(data))
        if compiler.spec.mixing.indicators or compiler.spec.sampling:
            raise InputError(
                "Market shares have neither answers for `indicators` to explain, nor a sample for"
                " `sampling` to correct. Drop them."
            )
        if compiler.spec.sampling is not None:
            raise InputError("Market shares are the population's, so they take no `sampling`.")
        engine = compiler.engine(data, estimating=False)
        find_leaves(compiler.spec.network, tables.known_as, engine.offered, True, tables.outside)
        parameters = engine.parameters
        parameters.require_named_levels()
        if engine.extremes.variants > 1:
            raise InputError(
                "In `fit_shares` the network may vary with the markets' and consumers' columns,"
                " but not between draws or classes."
            )
        if parameters.ridge.any():
            raise InputError(
                "A `ridge` penalises a likelihood, and `fit_shares` has none. Drop it."
            )
        if start is not None and lenient:
            start = start[start.index.isin(parameters.names)]
        given = parameters.starting_from(start)

        theta = self._feasible(engine, given)
        setting = Setting(compiler, pd.Series(theta, parameters.names))
        market = setting.market(data)
        crowd = Crowd(market, market.engine.tables, whole=True, solved=client is None)
        self._demand = demand = (
            Demand(crowd)
            if client is None
            else DividedDemand(crowd, markets_on(client, setting, data, SHARE))
        )
        self._design = Design(demand, tables, roles)
        if (unset := np.isnan(given) & ~demand.is_linear).any():
            theta = self._feasible(engine, np.where(unset, self._defaults(theta), given))
        if (means := demand.at(theta[demand.searched], None)) is None:
            raise InputError(
                "No mean utilities give the observed shares at the start. Give a `start` with"
                " smaller spreads and scales."
            )
        self._means: Means = means
        self._moments = Moments(self._design, demand.crowd.inside)
        self._history: list[dict[str, float]] = []
        self._steps, self._ending = 0, "converged"

    @staticmethod
    def _feasible(engine: Engine, given: Floats) -> Floats:
        constraints, free = Constraints(engine.rules, engine.parameters), engine.parameters.free
        for theta in candidate_starts(engine, given):
            x = np.clip(theta[free], constraints.lower, constraints.upper)
            found = constraints.project(x, np.ones(len(x)))
            if found is not None and engine.variables.at(engine.parameters.whole(found)):
                return engine.parameters.whole(found)
        raise constraints.infeasibility()

    def _defaults(self, theta: Floats) -> Floats:
        """Starts for tastes, from the fit without mixing; NaN where the usual one serves."""
        demand, spec = self._demand, self._compiler.spec
        names, found = demand.parameters.names, np.full(len(theta), np.nan)
        if (point := demand.point(theta)) is not None:
            # What multiplies a consumer's draw would have no slope at 0.
            found[demand.searched] = np.where(
                theta[demand.searched] == 0, 0.1 * demand.units(point[0]), np.nan
            )
        if spec.mixing.dimensions:
            plain = Compiler(without_mixing(spec))
            roles = replace(
                self._roles,
                endogenous=[
                    x
                    for x in self._roles.endogenous
                    if x in plain.engine(self._data, False).columns
                ],
            )
            rough = Estimation(plain, self._data, roles, None, client=self._client)
            rough.run(1, 10, 1, Progress(False))
            own = pd.Series(taste_defaults(spec, *rough.estimates_and_units()), dtype=float)
            found = own.reindex(names).fillna(pd.Series(found, names)).to_numpy()
        return np.clip(found, demand.parameters.lower, demand.parameters.upper)

    def estimates_and_units(self) -> tuple[dict[str, float], dict[str, float]]:
        demand, design = self._demand, self._design
        size = np.where(design.raw.std(axis=0) > 0, design.raw.std(axis=0), np.abs(design.raw[0]))
        felt = np.linalg.norm(self._means.slopes, axis=0) > 0
        own = np.r_[design.linear, demand.searched[felt]]
        units, names = (
            np.r_[1 / size, demand.units(demand.point_of(self._means))[felt]],
            demand.parameters.names[own],
        )
        return dict(zip(names, self._theta()[own], strict=True)), dict(
            zip(names, units, strict=True)
        )

    def _theta(self) -> Floats:
        theta = self._demand.whole(self._means.x)
        theta[self._design.linear] = self._moments.coefficients(self._means.delta)
        return theta

    def _quality(self) -> tuple[Floats, Floats, Floats]:
        """delta - X beta; its residual; and its effects by level."""
        design, delta = self._design, self._means.delta[self._demand.crowd.inside]
        quality = delta - design.raw @ self._theta()[design.linear]
        residual, effects = design.effects.fit(quality[:, None])
        return quality, residual[:, 0], effects[:, 0]

    def run(self, steps: int, iterations: int, starts: int | None, progress: Progress) -> None:
        """Ctrl-C leaves the best point so far."""
        began, inside = time.monotonic(), self._demand.crowd.inside

        def report(value: float) -> None:
            seconds = time.monotonic() - began
            self._history.append({"step": self._steps, "objective": value, "seconds": seconds})
            where = f"iteration {len(self._history)} (step {self._steps})"
            progress.say(f"{where}, objective {value:,.6f}, {seconds:.1f} s")

        def aside(value: float) -> None:
            progress.say(f"start {others.tried} (step {self._steps}), best objective {value:,.6f}")

        self._others = others = Starts(self._demand, self._means, starts)
        while self._steps < steps and self._ending == "converged":
            if self._steps and self._design.basis.shape[1] > len(self._design.linear) + len(
                self._means.x
            ):
                self._moments = Moments(
                    self._design, inside, second_root(self._design, self._quality()[1])
                )
            self._steps += 1
            search = Search(self._demand, self._moments, self._means, report)
            others.minima = []
            try:
                search.run(iterations)
                if search.ending != "iteration limit":
                    for lower in others.follow(self._moments, search, iterations, aside):
                        report((search := lower).value)
                self._ending = search.ending
            except KeyboardInterrupt:
                self._ending = "interrupted"
            self._means = search.best

    def result(self) -> tuple[ShareRecord, Setting]:
        demand, design, means, theta = self._demand, self._design, self._means, self._theta()
        parameters, constraints = demand.parameters, demand.constraints
        quality, residual, effects = self._quality()
        slopes = np.zeros((len(quality), len(theta)))
        slopes[:, design.linear], slopes[:, demand.searched] = (
            -design.raw,
            means.slopes[demand.crowd.inside],
        )
        own = np.union1d(design.linear, demand.searched).astype(np.intp)
        active = np.flatnonzero(constraints.gaps(means.x) <= TOLERANCE)
        normals = np.zeros((len(active), len(theta)))
        normals[:, demand.searched] = constraints.jacobian(means.x)[active].toarray()
        found = covariance(design, self._moments.root, slopes[:, own], residual, normals[:, own])

        def whole(values: np.ndarray) -> np.ndarray:
            result = np.zeros((len(theta), *values.shape[1:]), values.dtype)
            result[own] = values
            return result

        pinned, flat = whole(found.pinned), whole(found.flat)
        pinned[design.redundant] = True
        marks = np.where(parameters.fixed, "fixed", "").astype(object)
        marks[normals.any(axis=0)] = "constraint active"
        marks[demand.searched[means.x == constraints.lower]] = "at lower bound"
        marks[demand.searched[means.x == constraints.upper]] = "at upper bound"
        marks[flat], marks[design.redundant] = "not identified", "absorbed"

        moments = self._moments.weighted(residual)
        objective, strength = float(moments @ moments), self._strength(slopes)
        felt = slopes[:, own] @ found.directions
        counts = {"Products in markets": len(quality), "Markets": len(demand.crowd.market_weight)}
        counts |= {"Instruments": design.basis.shape[1], "Free parameters": len(own)}
        counts |= {"Absorbed effects": len(effects)} if len(effects) else {}
        counts |= {"Clusters": int(design.cluster.max()) + 1} if design.cluster is not None else {}
        agents = len(demand.crowd.agent_market)
        counts |= {"Consumers times draws": agents} if agents > counts["Markets"] else {}
        roles, problems = (
            self._roles,
            [*problems_of(demand, self._ending, marks, design.idle, strength)],
        )
        if self._ending == "converged":
            problems += upward_slopes(demand, means, theta, roles.endogenous)
        reached = [(-x.loglikelihood, x.starts) for x in self._others.minima]
        family = demand.crowd.engine.structure.family
        record = ShareRecord(
            family=family if agents == counts["Markets"] else f"{family} with varying tastes",
            steps=self._steps,
            ending=self._ending,
            objective=objective,
            history=pd.DataFrame(
                self._history,
                pd.RangeIndex(1, len(self._history) + 1, name="iteration"),
                ["step", "objective", "seconds"],
            ),
            counts=counts,
            roles={
                "endogenous": roles.endogenous,
                "instruments": [name for name, _ in roles.instruments],
                "absorb": roles.absorb,
                "cluster": [] if roles.cluster is None else [roles.cluster],
            },
            first_stage=strength,
            overidentification=overidentification(
                design, felt, residual, objective if self._steps == 2 else None
            ),
            problems=problems,
            fixed=parameters.fixed,
            pinned=pinned,
            unknown=flat if self._ending == "converged" else ~parameters.fixed,
            marks=marks.tolist(),
            roots={kind: whole(root) for kind, root in found.roots.items()},
            residuals=residual,
            slopes=slopes,
            starts=self._others.tried,
            minima=[(objective, reached[0][1] if reached else 1), *reached[1:]],
        )
        params = pd.Series(theta, parameters.names)
        return record, Setting(self._compiler, params, qualities=self._qualities(quality, effects))

    def _strength(self, slopes: Floats) -> pd.DataFrame:
        """Of the endogenous columns; then of each scale, whose column is like a share in a nest."""
        design, demand = self._design, self._demand
        scales = demand.searched[demand.constraints.is_scale]
        columns = design.effects.fit(slopes[:, scales])[0]
        parts = [first_stage(design, design.endogenous, self._roles.endogenous)]
        parts += [
            first_stage(design, x[:, None], [name])
            for x, name in zip(columns.T, demand.parameters.names[scales], strict=True)
        ]
        return pd.concat([x for x in parts if len(x)] or parts)

    def _qualities(self, quality: Floats, effects: Floats) -> Qualities:
        tables, design = self._tables, self._design
        assert tables.markets is not None
        parts = np.split(effects, design.effects.begin[1:-1])
        return Qualities(
            tables.markets.key,
            tables.markets.labels,
            as_index(tables.alternatives[tables.inside], "The alternatives"),
            tables.offer_menu[design.offers],
            tables.offer_alternative[design.offers].astype(np.int64),
            quality,
            {
                text: pd.Series(x - x.mean(), levels)
                for (text, levels), x in zip(design.levels.items(), parts, strict=False)
            },
            float(sum(x.mean() for x in parts if len(x))),
        )


def _require_shares(tables: Tables) -> Tables:
    if tables.markets is None:
        raise InputError(
            "`fit_shares` needs data from `ChoiceData.from_shares`. For individual choices use"
            " `fit`, with `data.control` for an endogenous price."
        )
    if not tables.markets.observed or (tables.withdrawn is not None and tables.withdrawn.any()):
        raise InputError(
            "These data are a scenario, with other products or consumers than gave the shares. Fit"
            " the data as they were observed; to leave a product out, drop its rows."
        )
    return tables
