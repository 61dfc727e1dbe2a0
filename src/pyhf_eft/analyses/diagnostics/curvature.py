"""The errors and correlations of a fit, from the Hessian of −2 ln L.

The Hessian comes from central differences of the exact gradient, and is inverted through its
eigenvectors. The parameters that are local to a bin are eliminated bin by bin, so the work is
linear in their number. The errors correspond to those of Minuit's HESSE, so they describe only the
neighbourhood of the minimum. A parameter at a bound or a kink, or in a direction without curvature,
gets no error and a note.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyhf_eft.fitting.flat_directions import flat_directions
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.likelihood.histfactory.deviance import NONE, NORMAL
from pyhf_eft.likelihood.information import Layout
from pyhf_eft.likelihood.local_moves import local_turns, moves_in_turns
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note
from pyhf_eft.results.kinds.global_fit import Parameter
from pyhf_eft.workspace.names import listing

#: The step of the central differences, in units of each parameter's width (see ``_widths``). Their
#: relative error is the square of the step, and rounding errors stay below that.
_DIFFERENCE_STEP = 1e-4
#: A direction with less curvature than this, in units of the widths, counts as flat. The value lies
#: above 2e-8, which the finite step gives for c⁴ at 0, where the true curvature is 0.
_MIN_CURVATURE = 1e-7
#: A parameter gets no error if its component in the flat directions exceeds this. A lower value
#: would let numerical noise in the eigenvectors remove valid errors.
_MAX_FLAT_COMPONENT = 1e-4


@dataclass(frozen=True)
class Curvature:
    """The covariance of x = (c, θ) at the global minimum."""

    #: The covariance is ``root`` rootᵀ plus, among the local parameters, the sparse matrix
    #: ``within_bins``. It leaves out the flat directions and the parameters at a bound.
    root: Array
    within_bins: Any
    #: The error is NaN for a parameter that is at a bound or takes part in a flat direction.
    errors: Array
    remarks: list[Remark]


def curvature(profile: Profile) -> Curvature:
    """The covariance and the errors at the global minimum, with notes on missing errors."""
    problem, best = profile.problem, profile.best
    nuisances, widths = problem.likelihood.nuisances, _widths(profile)
    names = np.array([*problem.likelihood.coefficients, *nuisances.names], dtype=object)
    x, steps = np.append(best.c, best.theta), _DIFFERENCE_STEP * widths
    lower = np.append(problem.box.lower, nuisances.lower)
    upper = np.append(problem.box.upper, nuisances.upper)
    kinked = np.append(np.zeros(len(best.c), dtype=bool), nuisances.kinked)
    is_at_edge = (x - steps < lower) | (x + steps > upper) | kinked & (np.abs(x) < steps)
    layout = best.information.layout
    shared = len(x) - len(layout.bins)
    is_at_edge[shared:] |= _leave_model(profile, np.where(is_at_edge, 0.0, steps))
    moves = moves_in_turns(np.where(is_at_edge, 0.0, steps), layout)
    # The inverse of the covariance is half the Hessian. Here it is in units of the widths.
    changes = _gradients(profile, x + moves) - _gradients(profile, x - moves)
    is_at_edge |= np.any(moves[np.isnan(changes).any(axis=1)], axis=0)
    changes = np.nan_to_num(changes) * (~is_at_edge * widths / (4 * _DIFFERENCE_STEP))
    within_bins, is_in_flat = _inverse_within_bins(
        changes[shared:, shared:], layout, is_at_edge[shared:]
    )
    free = np.flatnonzero(~is_at_edge[:shared])
    # Each column moves one shared parameter, and the local ones follow to their conditional minima.
    directions = np.zeros((len(x), len(free)))
    directions[free, np.arange(len(free))] = 1.0
    directions[shared:] = -(within_bins @ changes[free, shared:].T)
    matrix = changes[free] @ directions
    values, vectors = np.zeros(0), matrix
    if len(free):
        values, vectors = linalg.eigh((matrix + matrix.T) / 2, directions.T @ directions)
    vectors, is_flat = directions @ vectors, values < _MIN_CURVATURE
    # If a flat direction is curved, the gradient that remains after the fit gives it a small
    # eigenvalue. So as many eigenvalues are dropped as the fit has flat directions.
    is_flat[: len(flat_directions(best, problem.box))] = True
    root = widths[:, None] * vectors[:, ~is_flat] / np.sqrt(values[~is_flat])
    within_bins = within_bins.multiply(widths[shared:]).multiply(widths[shared:, None]).tocsr()
    is_in_flat = np.append(np.zeros(shared, dtype=bool), is_in_flat)
    is_in_flat |= np.linalg.norm(vectors[:, is_flat], axis=1) > _MAX_FLAT_COMPONENT
    reasons = {
        "the fit ends at a bound, at a kink, or where a yield is 0": is_at_edge,
        "−2 ln L has no curvature along them there, as for a square term at 0": is_in_flat,
    }
    remarks = [
        note(
            why,
            f"No error is quoted for {listing(names[which])}, and the bands leave them out: {why}.",
        )
        for why, which in reasons.items()
        if which.any()
    ]
    variances = np.sum(root**2, axis=1) + np.append(np.zeros(shared), within_bins.diagonal())
    errors = np.where(is_at_edge | is_in_flat, np.nan, np.sqrt(variances))
    return Curvature(root, within_bins, errors, remarks)


def _leave_model(profile: Profile, steps: Array) -> Array:
    """Say for which local parameters a step up or down makes the rate of their bin invalid."""
    information = profile.best.information
    bins = information.layout.bins
    changes = np.abs(information.local) * steps[len(steps) - len(bins) :]
    return (
        (changes > 0)
        & (changes >= information.rates[bins])
        & (not profile.best.likelihood.is_clipped)
    )


def _inverse_within_bins(changes: Array, layout: Layout, is_held: Array) -> tuple[Any, Array]:
    """The inverse of the local parameters' Hessian, and which of them are in its flat directions.

    That Hessian has one block for each bin. Row k of ``changes`` holds row k of every block.
    """
    turns, members = local_turns(layout), np.flatnonzero(~is_held)
    sizes = np.bincount(layout.bins[members])[layout.bins[members]]
    inverse, is_in_flat = sparse.csr_matrix((len(turns),) * 2), np.zeros(len(turns), dtype=bool)
    for size in np.unique(sizes):
        own = members[sizes == size].reshape(-1, size)
        rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None, :])
        blocks = changes[turns[rows], columns]
        values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
        is_flat = values[:, None] < _MIN_CURVATURE
        is_in_flat[own] = np.linalg.norm(vectors * is_flat, axis=2) > _MAX_FLAT_COMPONENT
        found = vectors / np.where(is_flat, np.inf, values[:, None]) @ vectors.swapaxes(1, 2)
        inverse += sparse.csr_matrix(
            (found.ravel(), (rows.ravel(), columns.ravel())), inverse.shape
        )
    return inverse, is_in_flat


def constraints(profile: Profile) -> tuple[Array, Array]:
    """The auxiliary measurement of each θ and its width. Both are NaN without a constraint."""
    likelihood: Any = profile.problem.likelihood
    if not likelihood.counts:
        return np.zeros(0), np.zeros(0)
    kind, slot, size = likelihood.constraints
    datum = np.where(kind == NONE, np.nan, profile.problem.data[slot])
    width = np.where(kind == NORMAL, size, size**-0.5)
    return np.where(kind == NORMAL, datum, datum / size), np.where(kind == NONE, np.nan, width)


def fitted_nuisances(profile: Profile, errors: Array) -> dict[str, Parameter]:
    """Each θ with its pull and constraint, given the errors of (c, θ)."""
    best, result = profile.best, {}
    columns = np.transpose([best.theta, errors[len(best.c) :], *constraints(profile)]).tolist()
    for name, row in zip(best.likelihood.nuisances.names, columns, strict=True):
        value, error, centre, width = row
        if np.isnan(width):
            result[name] = Parameter(value, error, False, None, None)
        else:
            result[name] = Parameter(value, error, False, (value - centre) / width, error / width)
    return result


def _widths(profile: Profile) -> Array:
    """Roughly the error of each parameter if all others were fixed."""
    best = profile.best
    information = best.information
    weights = np.minimum(information.weights, 1.0)  # an empty bin counts as one event
    by_c = information.terms @ best.likelihood.basis.slopes(best.c)
    local = weights[information.layout.bins] * information.local**2
    of_theta = np.append(weights @ information.shared**2, local) + information.prior
    of_c = np.maximum(weights @ by_c**2, profile.scale**-2.0)
    return np.append(of_c, np.where(of_theta > 0, of_theta, 1.0)) ** -0.5


def _gradients(profile: Profile, x: Array) -> Array:
    """The gradient of −2 ln L at each row (c, θ) of ``x``, or NaN for a row outside the model."""
    likelihood, (c, theta) = profile.problem.likelihood, np.hsplit(x, [len(profile.best.c)])
    m = likelihood.basis.monomials(c)
    values, by_m, by_theta = likelihood.deviance(m, theta, profile.problem.data[None])
    by_c = [row @ likelihood.basis.slopes(point) for row, point in zip(by_m, c, strict=True)]
    return np.where(np.isfinite(values)[:, None], np.hstack([by_c, by_theta]), np.nan)
