"""Read the covariance of a Gaussian measurement, as blocks of correlated bins."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.rounding import (
    HIDDEN_ROUNDING,
    correlation_steps,
    covariance_steps,
    largest_shifts,
    rounding_steps,
    trusted_spectrum,
)

#: The largest accepted difference between the correlations (i, j) and (j, i). Values that are
#: rounded to two decimals can differ by 0.01.
MAX_ASYMMETRY = 0.011
#: How far from 1 the diagonal of a correlation matrix may be. This allows for rounding in the third
#: decimal.
MAX_DIAGONAL_ERROR = 1e-3
#: Rounding steps are powers of ten, so two that differ by less than this factor are the same.
_SAME_STEP = 2.0


class Block(NamedTuple):
    """Bins that are correlated with each other, and with no other bin."""

    bins: Array
    correlation: Array
    #: The rounding step of each correlation.
    steps: Array

    def value_steps(self, values: Sequence[Array], errors: Array) -> Array:
        """The rounding step of a difference of the values in each of its bins, as a pull."""
        steps = [rounding_steps(one[self.bins]) for one in values]
        return np.linalg.norm(steps, axis=0) / errors[self.bins]


@dataclass(frozen=True)
class Covariance:
    """The errors of all bins, and the correlations. A bin in no block is independent."""

    errors: Array
    blocks: list[Block]
    #: The matrix as it was given, or None if the measurement has only errors.
    given: Array | None

    def matrix(self) -> Array:
        """The covariance of all bins as one array."""
        return np.diag(self.errors**2) if self.given is None else self.given


def read_covariance(spec: Mapping[str, Any], bins: int) -> Covariance:
    """The checked and symmetrised covariance of a Gaussian measurement.

    The spec has either ``covariance``, or ``errors`` with an optional ``correlation``.
    """
    if ("covariance" in spec) == ("errors" in spec) or {"covariance", "correlation"} <= set(spec):
        raise InputError("/: give either 'covariance', or 'errors' with an optional 'correlation'")
    stated = np.array(spec.get("errors", 1.0), dtype=float)
    if stated.min() <= 0:
        raise InputError(f"/errors/{stated.argmin()}: an error must be positive")
    key = "covariance" if "covariance" in spec else "correlation"
    if key not in spec:
        return Covariance(stated, [], None)
    written = _square_matrix(spec[key], key, bins)
    matrix = (written + written.T) / 2 * np.outer(stated, stated)
    steps_of = covariance_steps if key == "covariance" else correlation_steps
    blocks, widths = [], np.sqrt(written.diagonal())
    for own in _correlated_bins(matrix):
        part, scale = written[np.ix_(own, own)], np.outer(widths[own], widths[own])
        blocks.append(Block(own, (part + part.T) / 2 / scale, steps_of(part) / scale))
        _check_positive(blocks[-1], f"/{key}")
    return Covariance(np.sqrt(matrix.diagonal()), blocks, matrix)


def within_rounding(matrix: Array, steps: Array, values: Sequence[Array]) -> Array:
    """A covariance that was summed from rounded parts, as far as their ``steps`` allow trust in it.

    The digits of a sum do not show how its parts were rounded. So a block in which that matters
    gets the variances that a fit should use.
    """
    result, errors = matrix.copy(), np.sqrt(matrix.diagonal())
    for own in _correlated_bins(matrix):
        square, scale = np.ix_(own, own), np.outer(errors[own], errors[own])
        block = Block(own, matrix[square] / scale, steps[square] / scale)
        # If the rounding shows in the sum, it is left as published, and dealt with on loading.
        if (block.steps > _SAME_STEP * covariance_steps(matrix[square]) / scale).any():
            _check_positive(block, "the covariance")
            found = trusted_spectrum(
                block.correlation, block.steps, block.value_steps(values, errors)
            )
            if found.is_sum.any() or found.is_raised.any():
                result[square] = found.vectors * found.variances @ found.vectors.T * scale
    return result


def _correlated_bins(matrix: Array) -> list[Array]:
    """The indices of each group of several bins that a symmetric matrix correlates."""
    _, groups = csgraph.connected_components(csr_array(matrix != 0), directed=False)
    return [np.flatnonzero(groups == k) for k in np.flatnonzero(np.bincount(groups) > 1)]


def _check_positive(block: Block, place: str) -> None:
    """Refuse a block that has a more negative eigenvalue than its rounding explains."""
    try:
        np.linalg.cholesky(block.correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(block.correlation)
        if values[0] < -max(largest_shifts(vectors[:, :1], block.steps)[0], HIDDEN_ROUNDING):
            raise InputError(
                f"{place}: not positive definite: the least eigenvalue of the correlation matrix "
                f"is {values[0]:.3g}, which rounding does not explain"
            ) from None


def _square_matrix(rows: Any, key: str, bins: int) -> Array:
    """A covariance or a correlation as written, if it has the shape and the diagonal of one."""
    if len(rows) != bins:
        raise InputError(f"/{key}: {len(rows)} rows for {bins} observed bins")
    for number, row in enumerate(rows):
        if len(row) != bins:
            raise InputError(f"/{key}/{number}: {len(row)} values for {bins} observed bins")
    matrix = np.array(rows, dtype=float)
    diagonal = matrix.diagonal()
    if key == "correlation" and np.abs(diagonal - 1).max() > MAX_DIAGONAL_ERROR:
        i = np.abs(diagonal - 1).argmax()
        raise InputError(f"/correlation/{i}/{i}: the diagonal must be 1, not {diagonal[i]:g}")
    if diagonal.min() <= 0:
        i = diagonal.argmin()
        raise InputError(f"/{key}/{i}/{i}: not positive definite: the variance is not > 0")
    widths = np.sqrt(diagonal)
    asymmetric = np.argwhere(np.abs(matrix - matrix.T) > MAX_ASYMMETRY * np.outer(widths, widths))
    if len(asymmetric):
        i, j = asymmetric[0]
        raise InputError(
            f"/{key}/{i}/{j}: not symmetric: {rows[i][j]:g} here but {rows[j][i]:g} at /{j}/{i}"
        )
    return matrix
