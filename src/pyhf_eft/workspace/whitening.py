"""The basis in which the errors of a Gaussian measurement are independent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, warning
from pyhf_eft.workspace.covariance import Block, Covariance
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.rounding import (
    NEARLY_NULL_EIGENVALUE,
    Spectrum,
    trusted_spectrum,
)

#: A term acts along some directions if more than this share of its norm lies in them. Rounding the
#: terms and the errors to two digits can explain a smaller share.
MAX_ROUNDING_SHARE = 0.05


class _Part(NamedTuple):
    """The whitening of one block."""

    bins: Array
    spectrum: Spectrum
    #: The map from the pulls of the bins to independent values, with a row for each of those.
    matrix: Array
    #: The rounding step of each bin's value, in units of its error.
    value_steps: Array


class Whitening:
    """The linear map from per-bin values to independent values with an error of 1.

    Directions that hold no information are left out, so the map can give fewer values than there
    are bins. ``values`` are the observed values and the SM's, whose digits show their rounding.
    """

    def __init__(self, covariance: Covariance, values: Sequence[Array]) -> None:
        self.errors = covariance.errors
        self._parts = [_whitened(block, self.errors, values) for block in covariance.blocks]
        # A block puts its independent values in the places of its first bins.
        self._is_used = np.ones(len(self.errors), dtype=bool)
        for part in self._parts:
            self._is_used[part.bins[len(part.matrix) :]] = False
        self.rank = int(self._is_used.sum())
        #: The logarithm of the denominator of the normal density.
        self.log_norm: float = self.rank * np.log(2 * np.pi) / 2 + np.log(self.errors).sum()
        for part in self._parts:
            self.log_norm += _log_volume(part, self.errors[part.bins])

    def __call__(self, values: Array) -> Array:
        """Whiten an array whose last axis runs over the bins."""
        pulls = values / self.errors
        for part in self._parts:
            pulls[..., part.bins[: len(part.matrix)]] = pulls[..., part.bins] @ part.matrix.T
        return pulls if self.rank == len(self.errors) else pulls[..., self._is_used]

    def chi2(self, residuals: Any, tensorlib: Any) -> Any:
        """The χ² of residuals that are a tensor of one of pyhf's back ends."""
        pulls, total = residuals / tensorlib.astensor(self.errors), 0.0
        is_alone = np.ones(len(self.errors))
        for part in self._parts:
            own = tensorlib.gather(pulls, tensorlib.astensor(part.bins, dtype="int"))
            total += tensorlib.sum((tensorlib.astensor(part.matrix) @ own) ** 2)
            is_alone[part.bins] = 0.0
        return total + tensorlib.astensor(is_alone) @ pulls**2

    def remarks(self, terms: Mapping[str, Array], labels: Sequence[str]) -> tuple[Remark, ...]:
        """The remarks on the directions that are left out, or that the digits do not resolve."""
        remarks, bins = [], len(self.errors)
        if self.rank < bins:
            cause = (
                "The covariance is singular within its digits, as that of a normalised spectrum "
                f"is. The fit leaves out its null directions, {bins - self.rank} of {bins}."
            )
            remarks.append(note("singular", cause))
        spectra = [part.spectrum for part in self._parts]
        if names := self._acting(terms, [one.variances == 0 for one in spectra]):
            cause = (
                f"The terms {names} act along the null directions of the covariance. That part of "
                "them is ignored, so the sets may be much too wide."
            )
            advice = "If the spectrum is normalised, normalise the terms too."
            remarks.append(warning("null directions", cause, advice))
        if names := self._acting(terms, [one.is_raised for one in spectra]):
            cause = (
                f"The terms {names} act along directions whose errors are below the rounding of "
                "the covariance. Those get the largest errors that it may hide, which widens sets."
            )
            remarks.append(warning("rounded covariance", cause, "Give it with more digits."))
        doubtful = [(s.variances > 0) & (s.variances < NEARLY_NULL_EIGENVALUE) for s in spectra]
        if names := self._acting(terms, doubtful):
            cause = (
                f"The covariance is nearly singular, and the terms {names} act along a direction "
                "with almost no error, which can dominate the result."
            )
            advice = "Check that the values and the terms have enough digits for that."
            remarks.append(warning("nearly singular", cause, advice))
        # Only a normalised spectrum is judged, since other values may be round by design.
        coarse = [
            labels[index]
            for part in self._parts
            if part.spectrum.is_sum.any()
            for index in part.bins[part.value_steps**2 / 12 > 1]
        ]
        if coarse:
            cause = f"The rounding of the values is larger than their errors in {listing(coarse)}."
            remarks.append(warning("rounded values", cause, "Give them with more digits."))
        return tuple(remarks)

    def _acting(self, terms: Mapping[str, Array], chosen: Sequence[Array]) -> str:
        """The terms with more along the chosen directions of a block than rounding explains."""
        is_acting = np.zeros(len(terms), dtype=bool)
        for part, columns in zip(self._parts, chosen, strict=True):
            if columns.any() and terms:
                pulls = np.array([t[part.bins] for t in terms.values()]) / self.errors[part.bins]
                along = np.linalg.norm(pulls @ part.spectrum.vectors[:, columns], axis=1)
                is_acting |= along > MAX_ROUNDING_SHARE * np.linalg.norm(pulls, axis=1)
        return listing(name for name, acts in zip(terms, is_acting, strict=True) if acts)


def _whitened(block: Block, errors: Array, values: Sequence[Array]) -> _Part:
    steps = block.value_steps(values, errors)
    spectrum = trusted_spectrum(block.correlation, block.steps, steps)
    vectors, variances, is_sum, is_raised = spectrum
    kept = variances > 0
    if kept.all() and not is_raised.any():
        # With the Cholesky factor, each independent value stays close to its own bin.
        factor = np.linalg.cholesky(block.correlation)
        matrix = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    else:
        matrix = (vectors[:, kept] / np.sqrt(variances[kept])).T
    if is_sum.any() and steps.all():
        # Only rounding can change a fixed sum, so its change is taken back from the bins in the
        # shares of their rounding variances. Leaving out one bin would take it all from that bin.
        sums = vectors[:, is_sum]
        shares = steps[:, None] ** 2 * sums
        matrix -= matrix @ shares @ np.linalg.pinv(sums.T @ shares) @ sums.T
    return _Part(block.bins, spectrum, matrix, steps)


def _log_volume(part: _Part, errors: Array) -> float:
    """What a block's correlations add to the logarithm of the denominator of the density."""
    if len(part.matrix) == len(part.bins):
        return float(np.log(part.spectrum.variances).sum() / 2)
    return float(-np.log(linalg.svdvals(part.matrix / errors)).sum() - np.log(errors).sum())
