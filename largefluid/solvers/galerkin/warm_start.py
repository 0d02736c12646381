"""A solved model's coefficients, as the first iterate for a model close to it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from .basis import Basis
from .system import System

_FEWEST_PHASES = 30_000  # below this, changing the basis takes longer than the passes that it saves
_LARGEST_RATIO = 2.0**8  # of a phase's two scales


class WarmStart(NamedTuple):
    """A table, with the `order` and the `scale` of its `System`."""

    Z: Array
    basis: Basis
    order: Any
    scale: Array

    @classmethod
    def of(cls, Z: Any, basis: Basis, system: System) -> WarmStart | None:
        is_worth_it = isinstance(Z, np.ndarray) and len(Z) >= _FEWEST_PHASES
        return cls(Z, basis, system.order, system.scale) if is_worth_it else None

    def table(self, system: System, basis: Basis) -> Any:
        """The same tilted tails in another system and basis. None if they have no meaning there."""
        if not (
            system.panels.backend is system.panels.backend.caller
            and len(system.scale) == len(self.scale)
            and np.array_equal(self.order, system.order)  # type: ignore[arg-type]
            and math.isinf(basis.height) == math.isinf(self.basis.height)
        ):
            return None
        if np.abs(np.log(system.scale) - np.log(self.scale)).max() > math.log(_LARGEST_RATIO):
            return None
        Z = system.panels.times(self.Z, basis.from_other(self.basis))
        Z *= (system.scale / self.scale)[:, None]
        return Z
