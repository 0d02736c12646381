"""Turn what a user passes for a generator and its rates into checked arrays."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ._types import Array, Sparse
from .errors import InputError

_EXACT = 1e-12
_SIX_DIGITS = 1.01e-5  # half a unit in the sixth digit, on the diagonal and on the rest of the row


def checked_transitions(generator: Any) -> tuple[Sparse, list[str]]:
    """Return the generator's off-diagonal part, and notices of what was repaired."""
    try:
        T = sp.csr_array(generator, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"The generator is not a matrix of numbers: {error}") from None
    if T.ndim != 2 or T.shape[0] != T.shape[1] or T.shape[0] == 0:
        raise InputError(f"The generator must be square and not empty, but its shape is {T.shape}.")
    T.sum_duplicates()
    diagonal = T.diagonal()
    rows = np.repeat(np.arange(T.shape[0]), np.diff(T.indptr))
    if not np.isfinite(T.data).all():
        raise InputError("The generator has NaN or infinite entries.")
    T.data[rows == T.indices] = 0
    T.eliminate_zeros()
    if (T.data < 0).any():
        raise InputError("The generator has a negative transition rate.")
    outflow = T.sum(axis=1)
    gap = np.abs(outflow + diagonal)
    if not diagonal.any() or (gap <= _EXACT * outflow).all():
        return T, []
    if (gap > _SIX_DIGITS * outflow).any():
        raise InputError(f"Row {np.argmax(gap > _SIX_DIGITS * outflow)} does not sum to zero.")
    return T, ["The diagonal was rounded, and has been rebuilt from the off-diagonal rates."]


def checked_rates(rates: Any, phases: int, what: str = "rates") -> Array:
    """Return one finite rate per phase, from a vector or a diagonal matrix."""
    values = np.array(rates.diagonal() if sp.issparse(rates) else rates, dtype=float)
    if values.ndim == 2:
        values = values.diagonal().copy()
    if values.shape != (phases,):
        raise InputError(f"There are {values.size} {what} for {phases} phases.")
    if not np.isfinite(values).all():
        raise InputError(f"The {what} have NaN or infinite entries.")
    return values
