"""Find the combinations of coefficients along which the prediction does not change.

The candidates are the null space of the Jacobian at the fit, by singular value decomposition. A
square term has no slope at 0 either, so each candidate is then followed for a short distance, with
Gauss–Newton corrections in the other directions. The test is local to the fit.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.polynomial import Array
from pyhf_eft.ratios import Basis
from pyhf_eft.remarks import Remark, note
from pyhf_eft.subspace import RANK_TOLERANCE

#: A candidate direction is followed for this many scales. A square term then moves the prediction
#: by about 0.01σ, which is far above ``_MAX_CHANGE``.
_TRIAL_STEP = 0.1
#: The direction is flat if the prediction can be brought back to within this many σ. The value is
#: ten times ``RANK_TOLERANCE``.
_MAX_CHANGE = 1e-6
#: The number of Gauss–Newton corrections. Along a flat direction they normally converge
#: quadratically, so a few are enough.
_CORRECTIONS = 6
#: Smaller components of a direction are taken as rounding errors and set to 0, so that the note
#: does not name coefficients that take no part in it.
_MIN_COMPONENT = 1e-5
#: A note names at most this many directions, and this many coefficients of each.
_MAX_NAMED = 6


def flat_directions(fit: Fit, box: Box) -> Array:
    """Return one row for each flat direction, in units of the coefficients.

    The rows are brought to echelon form, so that each has one coefficient that occurs in no other.
    """
    basis, root = fit.likelihood.basis, fit.information.search_root
    curve, movable = basis.mixed(root.T), np.flatnonzero((box.lower < fit.c) & (fit.c < box.upper))
    is_linear = fit.likelihood.is_linear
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
    level = np.where(np.abs(level) > _MIN_COMPONENT, level, 0.0) @ units
    return level[[is_linear or _stays_constant(curve, fit.c, row, steep) for row in level]]


def _stays_constant(curve: Basis, origin: Array, direction: Array, steep: Array) -> bool:
    """Whether steps along the ``steep`` directions can undo the effect of one along this one."""
    c, goal = origin + _TRIAL_STEP * direction, curve(origin[None])[0]
    for _ in range(_CORRECTIONS if len(steep) else 0):
        c = (
            c
            + np.linalg.lstsq(curve.slopes(c) @ steep.T, goal - curve(c[None])[0], rcond=None)[0]
            @ steep
        )
    return bool(np.linalg.norm(curve(c[None])[0] - goal) < _MAX_CHANGE)


def determined(fit: Fit, box: Box) -> tuple[Array, list[Remark]]:
    """The fit's coefficients, with NaN in flat directions, and a note that names those."""
    directions, names = flat_directions(fit, box), fit.likelihood.coefficients
    if not len(directions):
        return fit.c, []
    texts = []
    for row in directions[:_MAX_NAMED]:
        parts = np.flatnonzero(row)
        terms = [f"{row[i] / row[parts[0]]:+.3g} {names[i]}" for i in parts[1:_MAX_NAMED]]
        texts.append(
            " ".join([names[parts[0]], *terms, *(["..."] if len(parts) > _MAX_NAMED else [])])
        )
    more = f"; and {len(directions) - _MAX_NAMED} more" if len(directions) > _MAX_NAMED else ""
    message = (
        f"The prediction does not change along {'; '.join(texts)}{more}. No best fit is quoted "
        "for the coefficients in such a flat direction."
    )
    return np.where(directions.any(axis=0), np.nan, fit.c), [note("flat", message)]
