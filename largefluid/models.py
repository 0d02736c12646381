"""Builders for common models."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .model import FluidModel


def on_off(
    sources: int,
    on_rate: float,
    off_rate: float,
    peak: float,
    capacity: float,
    buffer: float | None = None,
) -> FluidModel:
    """Identical on-off sources on one link. Phase i has i sources on."""
    on = np.arange(sources + 1.0)
    up, down = (sources - on) * on_rate, on * off_rate
    T = sp.diags_array([down[1:], -up - down, up[:-1]], offsets=[-1, 0, 1], format="csr")
    return FluidModel(T, on * peak - capacity, buffer, input_rates=on * peak)
