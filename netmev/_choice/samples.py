"""From what a user passes as data to a `Sample`, or to markets on a cluster."""

from typing import TYPE_CHECKING, Any, TypeAlias

from .._data.choice_data import ChoiceData
from .._engine.compiler import Compiler
from .._forecast.divided import Divided
from .._forecast.market import Market
from .._forecast.setting import Setting
from .._likelihood.sample import Sample, local_sample

if TYPE_CHECKING:
    from .._cluster import PartitionedData

Data: TypeAlias = "ChoiceData | PartitionedData"


def sample_of(compiler: Compiler, data: Data, client: Any) -> Sample:
    if client is None and isinstance(data, ChoiceData):
        return local_sample(compiler, data)
    from .._cluster.sample import cluster_sample

    return cluster_sample(compiler, data, client)


def markets_on(client: Any, setting: Setting, data: ChoiceData, *columns: str) -> Divided[Market]:
    """A market on each worker, whose data have those further columns."""
    from .._cluster.sample import cluster_markets

    return cluster_markets(client, setting, data, columns)
