"""A solver for Markov-modulated fluid queues."""

from . import models
from ._version import __version__
from .api import load_model, solve, stationary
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
from .measures.level import Level
from .model import FluidModel
from .regimes import RegimeModel
from .solvers.problem import Step
from .solvers.solution import Solution

__all__ = [
    "AccuracyError",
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
    "UnstableError",
    "__version__",
    "load_model",
    "models",
    "solve",
    "stationary",
]
