"""Many sources that share one link."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ..errors import InputError, memory_guard
from ..model import FluidModel
from . import _arguments as checked
from ._chains import Source, given, link, lumped, queue, switches


@memory_guard()
def on_off(
    sources: int,
    on_rate: float,
    off_rate: float,
    peak: float,
    capacity: float,
    buffer: float | None = None,
) -> FluidModel:
    """Identical on-off sources on one link. Phase i has i sources on.

    A source turns on at `on_rate` and off at `off_rate`, and while on it sends at `peak`.
    """
    capacity = checked.rate("capacity", capacity)
    return queue(*_on_off(sources, on_rate, off_rate, peak), capacity, buffer)


@memory_guard()
def on_off_classes(
    sources: int | Sequence[int],
    on_rate: float | Sequence[float],
    off_rate: float | Sequence[float],
    peak: float | Sequence[float],
    capacity: float,
    buffer: float | None = None,
) -> FluidModel:
    """Several classes of on-off sources on one link.

    The first four arguments are as for `on_off`, with an entry for each class or one number for
    all. A phase is the number on in each class, and the last class varies fastest.
    """
    capacity = checked.rate("capacity", capacity)
    classes = checked.per_class(sources=sources, on_rate=on_rate, off_rate=off_rate, peak=peak)
    return link([_on_off(*each) for each in classes], capacity, buffer)


@memory_guard()
def superposition(
    generators: Sequence[Any],
    rates: Sequence[Any],
    capacity: float,
    copies: int | Sequence[int] = 1,
    buffer: float | None = None,
) -> FluidModel:
    """Independent Markov sources on one link.

    Args:
        generators, rates: For each kind of source, its generator and its rate in each state.
        copies: How many sources there are of each kind. Identical sources are lumped, even if
            they are listed apart: n copies with m states take C(n + m − 1, n) phases, not mⁿ.
    """
    capacity = checked.rate("capacity", capacity)
    if not all(isinstance(argument, list | tuple) for argument in (generators, rates)):
        raise InputError(
            "generators and rates are lists, with an entry for each kind of source. "
            "For one kind, pass [generator] and [rates]."
        )
    kinds: dict[tuple[bytes, ...], Source] = {}
    counts: Counter[tuple[bytes, ...]] = Counter()
    listed = checked.per_class(generators=generators, rates=rates, copies=copies)
    for k, (generator, its_rates, its_copies) in enumerate(listed):
        N, flow, _ = source = given(f"generators[{k}]", generator, f"rates[{k}]", its_rates)
        key = tuple(array.tobytes() for array in (N.indptr, N.indices, N.data, flow))
        kinds[key] = source
        counts[key] += checked.count("copies", its_copies)
    return link([lumped(kinds[key], counts[key]) for key in kinds], capacity, buffer)


def _on_off(sources: Any, on_rate: Any, off_rate: Any, peak: Any) -> Source:
    return switches(
        checked.count("sources", sources),
        checked.rate("on_rate", on_rate),
        checked.rate("off_rate", off_rate),
        checked.rate("peak", peak),
    )
