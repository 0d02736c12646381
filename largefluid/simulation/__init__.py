"""A simulator of the fluid process. It shares only the models with the solvers."""

from .estimate import Estimate
from .results import Simulation, simulate

__all__ = ["Estimate", "Simulation", "simulate"]
