"""The types of arguments and results. Naming them imports none of the libraries that they speak of."""

from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import h5py
    import pandas as pd
    import xarray as xr
    from scipy.sparse import sparray

MatrixLike: TypeAlias = Union[ArrayLike, "sparray", "h5py.Dataset"]
"""Anything array-like, which includes pandas, xarray and polars; a sparse matrix; or an HDF5 dataset."""

Numbers: TypeAlias = Union[NDArray[Any], "sparray", "h5py.Dataset"]
"""An argument that has been matched by label, but not yet converted or loaded."""

Target: TypeAlias = Union[NDArray[np.float64], "h5py.Dataset"]
"""Where a result is to be written."""

Array: TypeAlias = Union[NDArray[Any], "pd.Series", "pd.DataFrame", "xr.DataArray"]
"""A result, which is labelled as the first labelled argument was."""

Figure: TypeAlias = float | Array
"""A number, or an array of them for a batch."""
