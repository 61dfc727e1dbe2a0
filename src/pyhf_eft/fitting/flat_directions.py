"""Combinations of coefficients along which the prediction does not change."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Basis
from pyhf_eft.subspace import RANK_TOLERANCE

#: A direction without slope is followed for this many scales. It is flat if the other directions
#: can bring the prediction back to within the second number of σ, in so many steps.
_STEP, _BACK, _CORRECTIONS = 0.1, 1e-6, 6
#: Smaller parts of a direction are rounding.
_NEGLIGIBLE = 1e-5
#: A warning names up to so many directions, and so many coefficients of each.
_NAMED = 6


def flat_directions(fit: Fit, box: Box) -> Array:
    """One row for each, in units of the coefficients, with as many zeros as elimination gives."""
    basis, root = fit.likelihood.basis, fit.information.search_root
    curve, movable = basis.mixed(root.T), np.flatnonzero((box.lower < fit.c) & (fit.c < box.upper))
    is_linear = basis.powers.sum(axis=1).max(initial=0) <= 1
    if is_linear:
        lengths = np.linalg.norm(curve.slopes(fit.c), axis=0)
        scale = 1 / np.where(lengths > 0, lengths, 1.0)
    else:
        scale = curve.scales(fit.c)
    units = np.diag(scale)[movable]
    slopes = np.vstack([curve.slopes(fit.c) @ units.T, np.zeros((len(units),) * 2)])
    _, values, vectors = np.linalg.svd(slopes, full_matrices=False)
    steep, level = vectors[values > RANK_TOLERANCE] @ units, vectors[values <= RANK_TOLERANCE]
    if not len(level):
        return np.zeros((0, len(scale)))
    pivots = np.sort(linalg.qr(level, pivoting=True)[2][: len(level)])
    level = np.linalg.solve(level[:, pivots], level)
    level = np.where(np.abs(level) > _NEGLIGIBLE, level, 0.0) @ units
    return level[[is_linear or _stays(curve, fit.c, row, steep) for row in level]]


def _stays(curve: Basis, origin: Array, direction: Array, steep: Array) -> bool:
    """A square term has no slope at 0 either, but there the prediction does change."""
    c, goal = origin + _STEP * direction, curve(origin[None])[0]
    for _ in range(_CORRECTIONS if len(steep) else 0):
        c = (
            c
            + np.linalg.lstsq(curve.slopes(c) @ steep.T, goal - curve(c[None])[0], rcond=None)[0]
            @ steep
        )
    return bool(np.linalg.norm(curve(c[None])[0] - goal) < _BACK)


def determined(fit: Fit, box: Box) -> tuple[Array, list[str]]:
    """The fit's coefficients, with NaN along flat directions, and the warning that names those."""
    directions, names = flat_directions(fit, box), fit.likelihood.coefficients
    if not len(directions):
        return fit.c, []
    texts = []
    for row in directions[:_NAMED]:
        parts = np.flatnonzero(row)
        terms = [f"{row[i] / row[parts[0]]:+.3g} {names[i]}" for i in parts[1:_NAMED]]
        texts.append(" ".join([names[parts[0]], *terms, *(["..."] if len(parts) > _NAMED else [])]))
    more = f"; and {len(directions) - _NAMED} more" if len(directions) > _NAMED else ""
    message = (
        f"The prediction does not change along {'; '.join(texts)}{more}. No best fit is quoted "
        "for the coefficients in such a flat direction."
    )
    return np.where(directions.any(axis=0), np.nan, fit.c), [message]
