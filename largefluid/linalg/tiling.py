"""How to cut the work on a cluster into tiles and tasks."""

from __future__ import annotations

import math
from typing import NamedTuple

WORKER_BYTES = 1.3e8  # Python, NumPy, SciPy and Dask, before any tile

_SMALLEST_TILE = 400  # below this, scheduling a product costs more than computing it
SOLE_TILE = 2 * _SMALLEST_TILE  # a block with a shorter side is not cut, and so not shared
_LARGEST_TILE = 2500
_TILES_PER_CORE = 80


class Tiling(NamedTuple):
    """The edge of a tile, and how many tile products one task adds up."""

    tile: int
    terms: int


def choose_tiling(side: int, cores: int, memory_per_core: float, tile: int | None = None) -> Tiling:
    """Tiles as large as leave work for every core, and tasks as long as its memory allows.

    Both save the scheduler, which handles only a thousand or two tasks a second.
    """
    room = max(memory_per_core - WORKER_BYTES, 0.1 * memory_per_core) / 8
    if tile is None:
        largest = min(_LARGEST_TILE, math.sqrt(room / _TILES_PER_CORE))
        count = max(side / largest, min(max(math.sqrt(cores), 2), side // _SMALLEST_TILE), 1)
        tile = (
            math.ceil(side / math.ceil(count))
            if count > 1
            else max(side, int(min(largest, SOLE_TILE)))
        )
    return Tiling(tile, max(1, min(int(room / (16 * tile**2)), 32)))


def pivot_tiles(count: int, terms: int) -> int:
    """The tiles along a pivot block, when inverting a grid with `count` of them along its side."""
    return 1 if count <= 12 else min(terms, 8)
