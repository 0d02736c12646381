"""A solver for Markov-modulated fluid queues."""

from ._version import __version__
from .errors import LargeFluidError
from .model import FluidModel

__all__ = ["FluidModel", "LargeFluidError", "__version__"]
