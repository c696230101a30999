"""A sparse matrix whose index arrays came straight from a file."""

from typing import Any

import numpy as np
import scipy.sparse

from tajax._cli.capacity import check_fits
from tajax._cli.errors import InputError
from tajax._cli.formats.contents import in_double_precision


def checked_sparse(matrix: Any) -> scipy.sparse.coo_array:
    """The matrix in coordinates. SciPy's conversions trust the indices, and crash on bad ones."""
    check_fits(matrix.shape[0], matrix.shape[-1])
    try:
        if matrix.format in ("csr", "csc", "bsr"):
            matrix.check_format(full_check=True)
            if np.any(np.diff(matrix.indptr) < 0):  # not checked above if there are no entries
                raise ValueError("the index pointers decrease")
        return in_double_precision(scipy.sparse.coo_array(matrix))
    except ValueError as error:
        raise InputError(f"the sparse matrix is damaged ({error})") from None
