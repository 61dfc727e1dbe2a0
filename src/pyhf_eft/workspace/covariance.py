"""The covariance of a Gaussian measurement, and the basis in which its errors are independent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array

#: The largest accepted difference between the correlations (i, j) and (j, i). Values that are
#: rounded to two decimals can differ by 0.01.
MAX_ASYMMETRY = 0.011
#: How far from 1 the diagonal of a correlation matrix may be. This allows for rounding in the third
#: decimal.
MAX_DIAGONAL_ERROR = 1e-3
#: An eigenvalue of the correlation matrix up to this counts as 0, because double precision gives so
#: small an eigenvalue only to a relative 1e-3.
_MAX_NULL_EIGENVALUE = 1e-12
#: How far below 0 an eigenvalue of the correlation matrix may be. Rounding the correlations to two
#: digits can push a null eigenvalue this far.
_MAX_NEGATIVE_EIGENVALUE = 0.01
#: A positive eigenvalue below this may be a null one that rounding has raised. The value lies
#: between the 3e-5 of a published normalised spectrum and the 1.3e-3 of the 442 bins of SMEFiT's
#: global fit.
_MAX_NEARLY_NULL_EIGENVALUE = 2e-4
#: A term acts along the null or nearly null directions if more than this share of its norm lies in
#: them. Rounding the term to three digits can explain a smaller share.
_MAX_ROUNDING_SHARE = 0.01


class Whitening:
    """The linear map from per-bin values to independent values with an error of 1.

    The null directions of a singular covariance are left out, so the map then gives fewer values
    than there are bins.
    """

    def __init__(self, covariance: Array) -> None:
        self._errors = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(self._errors, self._errors))
        kept = values > _MAX_NULL_EIGENVALUE
        #: The null and the nearly null directions, as columns, in units of each bin's error.
        self.null: Array = vectors[:, ~kept]
        self.nearly_null: Array = vectors[:, kept & (values < _MAX_NEARLY_NULL_EIGENVALUE)]
        self._cholesky: Array | None = None
        self.rank = int(kept.sum())
        #: The whitening map as a matrix.
        self.matrix: Array
        #: The logarithm of the denominator of the normal density.
        self.log_norm: float = self.rank * np.log(2 * np.pi) / 2
        if kept.all():
            self._cholesky = np.linalg.cholesky(covariance)
            self.matrix = linalg.solve_triangular(self._cholesky, np.eye(self.rank), lower=True)
            self.log_norm += np.log(np.diag(self._cholesky)).sum()
        else:
            self.matrix = (vectors[:, kept] / np.sqrt(values[kept])).T / self._errors
            self.log_norm -= np.log(linalg.svdvals(self.matrix)).sum()

    def __call__(self, values: Array) -> Array:
        """Whiten an array whose last axis runs over the bins."""
        if self._cholesky is None:
            return values @ self.matrix.T
        return linalg.solve_triangular(self._cholesky, values.T, lower=True).T

    def acts_along(self, values: Array, directions: Array) -> bool:
        """Whether per-bin values have a larger part along ``directions`` than rounding explains."""
        pulls = values / self._errors
        return bool(
            np.linalg.norm(pulls @ directions) > _MAX_ROUNDING_SHARE * np.linalg.norm(pulls)
        )


def read_covariance(spec: Mapping[str, Any], bins: int) -> Array:
    """The checked and symmetrised covariance of a Gaussian measurement.

    The spec has either ``covariance``, or ``errors`` with an optional ``correlation``.
    """
    if ("covariance" in spec) == ("errors" in spec) or {"covariance", "correlation"} <= set(spec):
        raise InputError("/: give either 'covariance', or 'errors' with an optional 'correlation'")
    key = "covariance" if "covariance" in spec else "correlation"
    rows = spec.get(key, np.eye(bins))
    if len(rows) != bins:
        raise InputError(f"/{key}: {len(rows)} rows for {bins} observed bins")
    for number, row in enumerate(rows):
        if len(row) != bins:
            raise InputError(f"/{key}/{number}: {len(row)} values for {bins} observed bins")
    matrix = np.array(rows, dtype=float)
    if key == "correlation":
        matrix = _from_correlation(matrix, np.array(spec["errors"], dtype=float))
    if np.diag(matrix).min() <= 0:
        index = np.diag(matrix).argmin()
        raise InputError(f"/{key}/{index}/{index}: not positive definite: the variance is not > 0")
    errors = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(errors, errors)
    asymmetric = np.argwhere(np.abs(correlation - correlation.T) > MAX_ASYMMETRY)
    if len(asymmetric):
        i, j = asymmetric[0]
        raise InputError(
            f"/{key}/{i}/{j}: not symmetric: {rows[i][j]:g} here but {rows[j][i]:g} at /{j}/{i}"
        )
    least = np.linalg.eigvalsh((correlation + correlation.T) / 2)[0]
    if least < -_MAX_NEGATIVE_EIGENVALUE:
        raise InputError(
            f"/{key}: not positive definite: the least eigenvalue of the correlation matrix is "
            f"{least:.3g}, which rounding does not explain"
        )
    return (matrix + matrix.T) / 2


def _from_correlation(correlation: Array, errors: Array) -> Array:
    offsets = np.abs(np.diag(correlation) - 1)
    if offsets.max() > MAX_DIAGONAL_ERROR:
        i = offsets.argmax()
        raise InputError(f"/correlation/{i}/{i}: the diagonal must be 1, not {correlation[i, i]:g}")
    if errors.min() <= 0:
        raise InputError(f"/errors/{errors.argmin()}: an error must be positive")
    return correlation * np.outer(errors, errors)
