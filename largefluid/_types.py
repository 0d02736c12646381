"""Names for the array types that every layer passes around."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

Array: TypeAlias = npt.NDArray[np.float64]
Indices: TypeAlias = npt.NDArray[np.intp]
Sparse: TypeAlias = sp.csr_array

# A dense block as a back end holds it: an ndarray in process, a `Tiled` on Dask.
Matrix: TypeAlias = Any
