"""The series and QBDs by which Bean, Nguyen and Poloni explain doubling.

Everything here is dense and runs in this process. docs/doubling.md gives the paper's letters.
The examples assume `from largefluid import theory`, and that `model` is
`lf.FluidModel([[-2, 2], [1, -1]], [1, -1])`.
"""

from .matrices import Matrices
from .qbd import QBD
from .series import (
    alternating_series,
    alternating_series_qbd,
    ascent_series,
    ascent_series_qbd,
    descent_series,
    descent_series_qbd,
    double_sum,
)
from .uniformized import (
    ahn_ramaswami_qbd,
    da_silva_soares_latouche_qbd,
    lazy_ahn_ramaswami_qbd,
    lazy_da_silva_soares_latouche_qbd,
    mid_level_qbd,
    two_clock_qbd,
)

__all__ = [
    "QBD",
    "Matrices",
    "ahn_ramaswami_qbd",
    "alternating_series",
    "alternating_series_qbd",
    "ascent_series",
    "ascent_series_qbd",
    "da_silva_soares_latouche_qbd",
    "descent_series",
    "descent_series_qbd",
    "double_sum",
    "lazy_ahn_ramaswami_qbd",
    "lazy_da_silva_soares_latouche_qbd",
    "mid_level_qbd",
    "two_clock_qbd",
]
