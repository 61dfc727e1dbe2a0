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
#: Joined measurements with more bins than this keep their matrices as ``blocks``, since one matrix
#: would be mostly zeros, and grow with the square of the bins.
_MAX_JOINED_MATRIX_SIZE = 1000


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
    #: The matrices as they were given, each with its first bin. The other bins have only errors.
    given: list[tuple[int, Array]]

    def matrix(self) -> Array:
        """The covariance of all bins as one array."""
        whole = np.diag(self.errors**2)
        for first, part in self.given:
            whole[first : first + len(part), first : first + len(part)] = part
        return whole


def read_covariance(spec: Mapping[str, Any], bins: int) -> Covariance:
    """The checked and symmetrised covariance of a Gaussian measurement.

    The spec has ``covariance``, or else ``errors`` with an optional ``correlation`` or ``blocks``.
    """
    matrices = spec.keys() & {"covariance", "correlation", "blocks"}
    if ("covariance" in spec) == ("errors" in spec) or len(matrices) > 1:
        raise InputError(
            "/: give either 'covariance', or 'errors' with an optional 'correlation' or 'blocks'"
        )
    stated = np.array(spec.get("errors", 1.0), dtype=float)
    if stated.min() <= 0:
        raise InputError(f"/errors/{stated.argmin()}: an error must be positive")
    for key in matrices - {"blocks"}:
        return _read_matrix(spec[key], key, bins, stated)
    errors, blocks, given, end = stated.copy(), list[Block](), [], 0
    for index, block in enumerate(spec.get("blocks", [])):
        first, rows = int(block["first"]), block["covariance"]
        if first < end or (end := first + len(rows)) > bins:
            raise InputError(
                f"/blocks/{index}: it must start after the block before it, and end within the "
                f"{bins} observed bins"
            )
        part = _read_matrix(rows, f"blocks/{index}/covariance", len(rows), np.ones(1))
        if not np.allclose(part.errors, stated[first:end], MAX_DIAGONAL_ERROR, 0.0):
            raise InputError(f"/blocks/{index}: its diagonal is not the square of the 'errors'")
        errors[first:end] = part.errors
        blocks += [one._replace(bins=first + one.bins) for one in part.blocks]
        given.append((first, part.matrix()))
    return Covariance(errors, blocks, given)


def joined_covariance(parts: Sequence[Covariance]) -> dict[str, Any]:
    """The keys of a spec that give the covariance of several independent measurements."""
    errors = np.concatenate([part.errors for part in parts])
    offsets = np.cumsum([0, *(len(part.errors) for part in parts)]).tolist()
    given = [
        (offset + first, matrix)
        for offset, part in zip(offsets, parts, strict=False)
        for first, matrix in part.given
    ]
    if not given:
        return {"errors": errors}
    if len(errors) <= _MAX_JOINED_MATRIX_SIZE:
        return {"covariance": Covariance(errors, [], given).matrix()}
    return {"errors": errors, "blocks": [{"first": i, "covariance": one} for i, one in given]}


def _read_matrix(rows: Any, key: str, bins: int, units: Array) -> Covariance:
    """The covariance from the matrix under one key, whose rows and columns are in these units."""
    written = _square_matrix(rows, key, bins)
    matrix = (written + written.T) / 2 * np.outer(units, units)
    steps_of = correlation_steps if key == "correlation" else covariance_steps
    blocks, widths = [], np.sqrt(written.diagonal())
    for own in _correlated_bins(matrix):
        part, scale = written[np.ix_(own, own)], np.outer(widths[own], widths[own])
        blocks.append(Block(own, (part + part.T) / 2 / scale, steps_of(part) / scale))
        _check_positive(blocks[-1], f"/{key}")
    return Covariance(np.sqrt(matrix.diagonal()), blocks, [(0, matrix)])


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
