"""Decide when templates count as absent or as linearly dependent, by their singular values."""

from __future__ import annotations

import numpy as np

from pyhf_eft.polynomial import Array

#: A template, or a combination of unit templates, counts as 0 if it is shorter than this. Its
#: information is the square of that, which is within about fifty rounding errors of 0.
RANK_TOLERANCE = 1e-7


def unit_columns(matrix: Array) -> Array:
    """The columns scaled to length 1; columns of zeros stay."""
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1.0)


def column_span(unit: Array) -> Array:
    """An orthonormal basis for columns of at most unit length, without flat directions."""
    if not unit.size:
        return np.zeros((len(unit), 0))
    vectors, values, _ = np.linalg.svd(unit, full_matrices=False)
    return vectors[:, values > RANK_TOLERANCE]
