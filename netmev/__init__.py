"""Discrete choice among very many correlated alternatives: logit, nested, cross-nested and
general network MEV models."""

from ._data.choice_data import ChoiceData
from ._errors import EstimationWarning, InputError
from ._forecast.comparison import Comparison
from ._forecast.solution import Solution
from ._forecaster import Forecaster
from ._kernels import instruction_sets, use_instruction_set
from ._likelihood.likelihood import Likelihood
from ._mixing.distributions import (
    CensoredNormal,
    JohnsonSB,
    Latent,
    LogNormal,
    Normal,
    Triangular,
    Uniform,
)
from ._mixing.draws import Draws
from ._mixing.measurement import LatentClasses, NormalIndicator, OrderedIndicator
from ._model import Model
from ._network.network import Network
from ._parameter import Parameter
from ._result import Fit

__version__ = "0.1.0"

__all__ = [
    "CensoredNormal",
    "ChoiceData",
    "Comparison",
    "Draws",
    "EstimationWarning",
    "Fit",
    "Forecaster",
    "InputError",
    "JohnsonSB",
    "Latent",
    "LatentClasses",
    "Likelihood",
    "LogNormal",
    "Model",
    "Network",
    "Normal",
    "NormalIndicator",
    "OrderedIndicator",
    "Parameter",
    "Solution",
    "Triangular",
    "Uniform",
    "instruction_sets",
    "use_instruction_set",
]
