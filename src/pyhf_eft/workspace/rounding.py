"""How far rounded numbers can be trusted, and what that leaves of a covariance.

Rounding moves each eigenvalue of a correlation matrix a little. The inverse of the matrix is
dominated by the smallest eigenvalues, so one that rounding alone has set can decide a whole fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array

#: A number with more significant digits than this counts as exact. Single precision, in which ROOT
#: stores many histograms, holds no more.
_MAX_DIGITS = 6
_SINGLE_PRECISION = 2e-7
#: Nobody rounds to one digit, so 0.9 stands for 0.90.
_MIN_DIGITS = 2
#: An eigenvalue up to this counts as 0, because double precision gives so small an eigenvalue only
#: to a relative 1e-3.
_MAX_NULL_EIGENVALUE = 1e-12
#: Below this, an eigenvalue is doubtful however many digits the covariance has, since it magnifies
#: the rounding of the terms. The value lies between the 3e-5 of a published normalised spectrum and
#: the 1.3e-3 of the 442 bins of SMEFiT's global fit.
NEARLY_NULL_EIGENVALUE = 2e-4
#: How far rounding to two digits usually moves an eigenvalue. This much is allowed for even if no
#: rounding shows, because sums and products of rounded numbers have many digits.
HIDDEN_ROUNDING = 0.01
#: An eigenvalue may be that of a fixed sum if it is within this many standard deviations of 0.
_SUM_SIGMAS = 5.0
#: The eigenvectors of fixed sums have one sign. Rounding may leave this share of the squares in
#: their projector negative; a difference of bins has half of them negative.
_MAX_NEGATIVE_SHARE = 0.01


class Spectrum(NamedTuple):
    """The eigenvectors of a correlation matrix, as columns, and the variances to use along them."""

    vectors: Array
    #: The variance is 0 for a direction that holds no information.
    variances: Array
    #: Which directions are fixed sums of bins, as that of a normalised spectrum is.
    is_sum: Array
    #: Which variances were raised, because the digits of the covariance do not resolve them.
    is_raised: Array


def rounding_steps(values: Array) -> Array:
    """The unit of the last digit of each value, or 0 if the values seem not to be rounded.

    The values may be rounded to a common number of digits or of decimals.

    >>> rounding_steps(np.array([0.465, 0.12, 0.0591])).round(9).tolist()
    [0.001, 0.001, 0.0001]
    """
    steps, sizes = np.zeros(values.shape), np.abs(values[values != 0])
    # A power of ten has the step of the numbers just below it, so that 1 goes with 0.999.
    units = 10.0 ** np.ceil(np.log10(sizes) - _SINGLE_PRECISION)
    digits = np.zeros(len(sizes))
    for count in range(_MAX_DIGITS, 0, -1):
        whole = sizes / units * 10.0**count
        digits[np.abs(whole - np.rint(whole)) <= _SINGLE_PRECISION * whole] = count
        if not (digits.size and digits.all()):
            return steps
    steps[values != 0] = units * 10.0 ** -max(digits.max(), _MIN_DIGITS)
    return np.maximum(steps, min(np.min(units * 10.0**-digits), units.max() * 10.0**-_MIN_DIGITS))


def correlation_steps(correlation: Array) -> Array:
    """The rounding steps of a correlation matrix, whose diagonal is exact."""
    return rounding_steps(correlation) * (1 - np.eye(len(correlation)))


def covariance_steps(covariance: Array) -> Array:
    """The rounding steps of a covariance, which may be the product of rounded correlations."""
    errors = np.sqrt(covariance.diagonal())
    products = np.outer(errors, errors)
    correlation = covariance / np.where(products > 0, products, 1.0)
    return np.maximum(rounding_steps(covariance), correlation_steps(correlation) * products)


def largest_shifts(vectors: Array, steps: Array) -> Array:
    """The most that rounding can move the eigenvalues of these columns of a correlation matrix."""
    return np.sum(np.abs(vectors) * (steps @ np.abs(vectors)), axis=0) / 2


def trusted_spectrum(correlation: Array, steps: Array, value_steps: Array) -> Spectrum:
    """The spectrum of a correlation matrix, as far as its digits and those of the values go.

    ``steps`` and ``value_steps`` are the rounding steps of the matrix and of the values, in units
    of the errors. A sum of bins whose error is within the rounding is fixed, and holds no
    information. Any other direction that the digits do not resolve is known to be precise, so it is
    kept, with the largest variance that the rounding may hide.
    """
    values, vectors = np.linalg.eigh(correlation)
    squares, noise = vectors**2, steps**2 / 12
    leaked = noise @ squares
    scatter = np.sqrt(np.sum(squares * (2 * leaked - noise.diagonal()[:, None] * squares), axis=0))
    of_values = value_steps**2 / 12 @ squares
    # A shift of exactly the largest size needs every entry to lie on the edge of its rounding.
    largest = largest_shifts(vectors, steps) * (1 - _SINGLE_PRECISION)
    by_matrix = np.minimum(_SUM_SIGMAS * scatter, largest)
    by_values = np.minimum(_SUM_SIGMAS**2 * of_values, np.maximum(largest, HIDDEN_ROUNDING))
    small = np.flatnonzero(values < np.maximum(by_matrix, by_values).clip(NEARLY_NULL_EIGENVALUE))
    is_sum = np.zeros(len(values), dtype=bool)
    # The eigenvectors of several fixed sums are mixtures of them, which only together have one
    # sign.
    is_sum[small] = _are_sums(vectors[:, small]) or [_are_sums(vectors[:, [k]]) for k in small]
    is_null = is_sum | (np.abs(values) <= _MAX_NULL_EIGENVALUE)
    floors = np.zeros(len(values))
    if np.any(~is_null & (values < 2 * scatter)):
        # The eigenvalues of the rounding errors reach twice the length of a row of them.
        floors = np.maximum(2 * np.sqrt(leaked.sum(axis=0)), -values[~is_null].min())
    is_raised = ~is_null & (values < floors)
    variances = np.where(is_null, 0.0, np.where(is_raised, floors + of_values, values))
    return Spectrum(vectors, variances, is_sum, is_raised)


def _are_sums(vectors: Array) -> bool:
    """Whether these orthonormal columns span sums of bins, with positive weights."""
    projector = vectors @ vectors.T
    return bool(np.sum(np.minimum(projector, 0) ** 2) < _MAX_NEGATIVE_SHARE * vectors.shape[1])
