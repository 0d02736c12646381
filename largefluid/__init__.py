"""A solver for Markov-modulated fluid queues."""

from . import models, plot
from ._version import __version__
from .analysis import Analysis
from .api import (
    busy_period,
    delay,
    gradient,
    reach_probability,
    return_operator,
    return_transform,
    solve,
    stationary,
    transient,
)
from .errors import (
    AccuracyError,
    InputError,
    LargeFluidError,
    ModelNotice,
    NoStationaryLawError,
    ResourceError,
    StoreError,
    UnstableError,
)
from .files.store import load_result
from .jobs import TargetError, elasticities, load_model, target
from .measures.level import Level
from .model import FluidModel
from .priorities import priority
from .regimes import RegimeModel
from .simulation import simulate
from .solvers.options import Step
from .solvers.solution import Solution
from .sweeps import load_sweep, sweep

__all__ = [
    "AccuracyError",
    "Analysis",
    "FluidModel",
    "InputError",
    "LargeFluidError",
    "Level",
    "ModelNotice",
    "NoStationaryLawError",
    "RegimeModel",
    "ResourceError",
    "Solution",
    "Step",
    "StoreError",
    "TargetError",
    "UnstableError",
    "__version__",
    "busy_period",
    "delay",
    "elasticities",
    "gradient",
    "load_model",
    "load_result",
    "load_sweep",
    "models",
    "plot",
    "priority",
    "reach_probability",
    "return_operator",
    "return_transform",
    "simulate",
    "solve",
    "stationary",
    "sweep",
    "target",
    "transient",
]
