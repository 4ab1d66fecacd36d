"""Discrete choice among very many correlated alternatives: logit, nested, cross-nested and
general network MEV models."""

from ._data.choice_data import ChoiceData
from ._errors import EstimationWarning, InputError
from ._forecast.comparison import Comparison
from ._forecast.forecaster import Forecaster
from ._forecast.solution import Solution
from ._kernels import instruction_sets, use_instruction_set
from ._likelihood.likelihood import Likelihood
from ._model import Model
from ._network.network import Network
from ._parameter import Parameter
from ._result import Fit

__version__ = "0.1.0"

__all__ = [
    "ChoiceData",
    "Comparison",
    "EstimationWarning",
    "Fit",
    "Forecaster",
    "InputError",
    "Likelihood",
    "Model",
    "Network",
    "Parameter",
    "Solution",
    "instruction_sets",
    "use_instruction_set",
]
