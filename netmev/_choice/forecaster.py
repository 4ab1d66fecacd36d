"""A model at given parameter values."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import pandas as pd
from scipy.sparse.linalg import LinearOperator

from .._data.choice_data import ChoiceData
from .._decisions import assortment, pricing
from .._decisions.assortment import Assortment
from .._decisions.buyers import Price
from .._decisions.pricing import Prices
from .._decisions.terms import Amount
from .._forecast import comparison, responses, simulation, tastes
from .._forecast.by_market import each_market
from .._forecast.comparison import Comparison
from .._forecast.demand import Demand
from .._forecast.divided import Divided
from .._forecast.groups import Grouping
from .._forecast.margins import calibrated
from .._forecast.market import Market
from .._forecast.responses import Responses
from .._forecast.rows import BLOCK_ROWS, predictions
from .._forecast.setting import Setting
from .._forecast.solution import Solution, solve_situation
from .._ground.errors import InputError, require_count
from .._kernels import one_blas_thread
from .._results.savable import Savable

Labels = Hashable | Iterable[Hashable]
Columns = str | Sequence[str]


class Forecaster(Savable):
    """Forecasts on any data that have the model's columns. `Model.at` and `Model.fit` make one.

    In aggregates a situation counts by its weighted number of choices, or by its weight (1 by
    default) in data without choices. The first call on a data set compiles the model for it.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting

    def __repr__(self) -> str:
        return f"<Forecaster: {len(self._setting.params):,} parameters>"

    @property
    def params(self) -> pd.Series:
        """By name. A fit's include the fixed parameters and the reference levels."""
        return self._setting.params.copy().rename("estimate")

    @property
    def constants(self) -> pd.Series | None:
        """What calibration adds to each alternative's utility. Any other alternative gets 0."""
        return None if self._setting.constants is None else self._setting.constants.copy()

    def _market(self, data: ChoiceData) -> Market:
        return self._setting.market(data)

    def conditionals(self, data: ChoiceData) -> pd.DataFrame:
        """By person, given their choices: the mean (`b`) and standard deviation (`b_sd`) of each
        random term, and the probability of each class (`class[name]`)."""
        return self._setting.conditionals(data)

    def given(self, history: ChoiceData) -> "Forecaster":
        """A forecaster for whom each person's tastes are conditional on their choices in `history`.

        Anyone else has the population's. It keeps a number for each person and draw.
        """
        return Forecaster(self._setting.given(history))

    def predict(self, data: ChoiceData, *, top: int | None = None) -> pd.DataFrame:
        """`situation`, `alternative` and `probability`, for each available alternative.

        top: keep only this many in each situation, the most likely first.
        """
        if top is not None:
            require_count(top, "top")
        return demand_of(self, data).table(partial(predictions, top=top))

    def predict_chunks(
        self, data: ChoiceData, *, rows: int = BLOCK_ROWS, top: int | None = None
    ) -> Iterator[pd.DataFrame]:
        """`predict` in pieces: whole situations with at most `rows` offers in all, or one."""
        require_count(rows, "rows")
        if top is not None:
            require_count(top, "top")
        return predictions(self._market(data), False, top, rows)

    def shares(
        self, data: ChoiceData, *, by: Grouping = None, by_market: bool = False
    ) -> pd.Series:
        """Expected market shares.

        by: a column of the alternatives, or a mapping from alternative to group.
        by_market: by (market, alternative), for data from `from_shares`.
        """
        demand = demand_of(self, data)
        if by_market:
            if by is not None:
                raise InputError(
                    "`by` groups the aggregate shares, and does not go with `by_market`."
                )
            return each_market(demand)
        groups = demand.groups(by)
        return groups.series(groups.sum(demand.shares()), "share")

    def logsums(self, data: ChoiceData) -> pd.Series:
        """The root's value in each situation: expected maximum utility, less Euler's constant."""
        return demand_of(self, data).logsums()

    def simulate(self, data: ChoiceData, seed: int = 0, *, repeat: int = 1) -> pd.DataFrame:
        """`situation` and `alternative`: a row for each observed choice, or for each situation
        of data without choices, `repeat` times over. `person` and `weight` carry over.

        With one seed, the n-th decision-maker of a situation has the same random terms in every
        scenario, so a small change moves few choices.
        """
        require_count(repeat, "repeat")
        return demand_of(self, data).table(partial(_simulated, seed=seed, repeat=repeat))

    def solve(
        self, data: ChoiceData, situation: Hashable | None = None, *, solver: str = "sweep"
    ) -> Solution:
        """One situation's node values, flows and transition matrix.

        solver: "sweep" for triangular substitution, or "splu" for SciPy's factorisation.
        """
        return solve_situation(demand_of(self, data), situation, solver)

    def elasticities(
        self,
        data: ChoiceData,
        column: Columns,
        of: Labels = None,
        *,
        demand: Labels = None,
        by: Grouping = None,
        by_situation: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """The elasticity of each alternative's expected demand to `column` of the alternative `of`.

        Demand is down the rows and `of` along the columns of one large matrix:

            of=a                   one column, as a Series
            demand=a               one row, as a Series
            of=[...], demand=[...] a block, as a frame; leave one out to have all of it
            neither                the column changes everywhere at once, in the network too

        column: one name, or several that change in proportion.
        by: sum the demand within groups first.
        by_situation: a table like `predict`'s, with each probability's elasticity.
        Where there is no demand the elasticity is NaN.
        """
        return Responses(demand_of(self, data), column, elastic=True).table(
            of, demand, by, by_situation
        )

    def marginal_effects(
        self,
        data: ChoiceData,
        column: Columns,
        of: Labels = None,
        *,
        demand: Labels = None,
        by: Grouping = None,
        by_situation: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """As `elasticities`, but the change in share for each unit of `column`."""
        return Responses(demand_of(self, data), column, elastic=False).table(
            of, demand, by, by_situation
        )

    def own_elasticities(
        self,
        data: ChoiceData,
        column: Columns,
        *,
        by_situation: bool = False,
        by_market: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Every alternative's elasticity to its own `column`, in one pass. See also `shares`."""
        if by_market:
            return each_market(demand_of(self, data), column)
        return Responses(demand_of(self, data), column, elastic=True).own(by_situation)

    def own_marginal_effects(
        self, data: ChoiceData, column: Columns, *, by_situation: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Every alternative's change in share for each unit of its own `column`."""
        return Responses(demand_of(self, data), column, elastic=False).own(by_situation)

    def jacobian(
        self, data: ChoiceData, column: Columns | None = None, *, elasticity: bool = False
    ) -> LinearOperator:
        """d share_i / d column_j, or by the utility U_j without a column, never held as a matrix.

        Rows and columns follow `data.alternatives`. With `elasticity` it is the matrix of
        elasticities, with zero rows where there is no demand.
        """
        return responses.jacobian(demand_of(self, data), column, elasticity)

    def diversion(
        self, data: ChoiceData, of: Labels, column: Columns | None = None, *, by: Grouping = None
    ) -> pd.Series:
        """The parts in which the demand for `of`, a label or a list, goes elsewhere without it.

        column: where the demand goes that a small rise in this column loses, such as the price.
        """
        return responses.diversion(demand_of(self, data), of, column, by)

    def costs(
        self,
        data: ChoiceData,
        price: Price,
        owner: str | pd.Series | None = None,
        *,
        progress: bool | None = None,
    ) -> pd.Series:
        """The marginal costs at which the present prices are best: by (market, alternative), or by
        alternative for data without markets. A negative one comes with a warning.

        price: the column; for a wide table, a mapping from alternative to its column.
        owner: an expression or a Series. Owners compete. By default one seller has everything.
        """
        with one_blas_thread():
            return pricing.costs(demand_of(self, data), price, owner, progress)

    def best_prices(
        self,
        data: ChoiceData,
        price: Price,
        cost: Amount,
        owner: str | pd.Series | None = None,
        *,
        lower: Amount | None = None,
        upper: Amount | None = None,
        progress: bool | None = None,
    ) -> Prices:
        """Each owner's most profitable prices, given the others'. See `costs` for the arguments.

        cost, lower, upper: expressions, in which the price is the present one, or Series. A
            missing bound is none, and equal bounds hold a price.
        If profit rises without end, as without an outside good, it raises an `InputError`.
        """
        bounds = {"lower": lower, "upper": upper}
        with one_blas_thread():
            return pricing.best_prices(demand_of(self, data), price, cost, owner, bounds, progress)

    def profit(self, data: ChoiceData, margin: Amount) -> float:
        """The sum of share times margin, for one potential buyer.

        margin: an expression such as "price - cost", or a Series like `costs`.
        """
        return assortment.profit(demand_of(self, data), margin)

    def incremental_profits(self, data: ChoiceData, margin: Amount) -> pd.Series:
        """By product: the `profit` that delisting it alone would lose, once its buyers have chosen
        again. It is negative where they would move to better margins."""
        return assortment.incremental_profits(demand_of(self, data), margin)

    def best_assortment(
        self,
        data: ChoiceData,
        margin: Amount,
        size: int | None = None,
        *,
        keep: Labels = (),
        limits: Mapping[str, int | Mapping[Hashable, int]] | None = None,
        progress: bool | None = None,
    ) -> Assortment:
        """The products that earn the most `profit` together, with a bound on what any could.

        size: the most products, with those to `keep` and without the outside good.
        limits: for some columns, the most products of each level: one number, or one by level.
        """
        with one_blas_thread():
            demand = demand_of(self, data)
            return assortment.best_assortment(demand, margin, size, keep, limits, progress)

    def compare(
        self,
        base: ChoiceData,
        scenario: ChoiceData,
        *,
        by: Grouping = None,
        money: str | float | None = None,
    ) -> Comparison:
        """The change in shares and in consumer surplus.

        money: the marginal utility of money, such as "-b_cost / 100". It may use the parameters
            and the base's situation columns. A random or class-specific parameter is each
            person's own coefficient. Without it, surplus is in units of utility.
        """
        formulas, sides = (
            self._setting.formulas(),
            (demand_of(self, base), demand_of(self, scenario)),
        )
        found = comparison.compare(*sides, by, money, formulas)
        formulas.warn()
        return found

    def distribution(
        self,
        expressions: str | Sequence[str] | Mapping[str, str],
        data: ChoiceData | None = None,
        *,
        quantiles: float | Sequence[float] = tastes.QUANTILES,
    ) -> pd.DataFrame:
        """The `mean`, `median` and quantiles (`5%`, ...) of each expression over the population.

        For example {"value of time": "60 * b_time / b_cost"}, where a random or class-specific
        parameter is each person's own coefficient. A mean that does not exist is NaN, with a
        warning.

        data: the population, if the expressions or the tastes depend on columns, or after `given`.
        """
        if data is None and self._setting.history is not None:
            raise InputError("These tastes depend on past choices. Pass `data`, to say whose.")
        formulas, demand = self._setting.formulas(), None if data is None else demand_of(self, data)
        table = tastes.distribution(expressions, formulas, demand, quantiles)
        formulas.warn()
        return table

    def calibrate(
        self,
        data: ChoiceData,
        shares: pd.Series | list[pd.Series] | dict[str, pd.Series],
        *,
        by: Grouping | list[Grouping] = None,
        tolerance: float = 1e-10,
        solver: str | None = None,
    ) -> "Forecaster":
        """A forecaster with added constants, under which `data` have the target `shares`.

        The targets sum to 1, and a zero makes the alternative unavailable.
        by: the targets are by group, whose members share a constant. To meet several margins at
            once, list their `shares` and their groupings, or map each column to its shares.
        tolerance: the largest relative error in any share.
        solver: "cholmod" or "splu"; by default the first if scikit-sparse is installed.
        """
        demand = demand_of(self, data)
        return Forecaster(calibrated(self._setting, demand, shares, by, tolerance, solver))


def _simulated(market: Market, whole: bool, seed: int, repeat: int) -> Iterator[pd.DataFrame]:
    yield simulation.simulate(market, seed, repeat)


def demand_of(forecaster: Forecaster, data: ChoiceData | Demand) -> Demand:
    """A cluster passes its own in place of the data, and so has all of a forecaster's methods."""
    if isinstance(data, Demand):
        return data
    return Demand(Divided([setting_of(forecaster).market(data)]), data)


def setting_of(forecaster: Forecaster) -> Setting:
    """What the floors above read of a user's forecaster."""
    return forecaster._setting  # noqa: SLF001
