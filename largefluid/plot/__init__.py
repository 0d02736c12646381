"""Figures of a solve or a sweep.

Each function returns a Matplotlib `Figure`. It draws on `ax` if one is given, and saves to `path`
(PNG, SVG or PDF) if one is given. Matplotlib is loaded on first use, and pyplot never.
"""

from ._solves import convergence, elasticities, over_time, tail
from ._sweeps import curve, heatmap

__all__ = ["convergence", "curve", "elasticities", "heatmap", "over_time", "tail"]
