"""Choose the range of an axis, and interpolate smooth curves through scanned points."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import interpolate

from pyhf_eft.polynomial import Array

#: The margin on each side of the ends, as a share of their span. It shows where the curves go
#: beyond the ends, at the cost of a smaller set. If an end is infinite, a whole span is added to
#: it.
_MARGIN_SHARE = 0.15


def view(
    pieces: Iterable[Any], scanned: Sequence[float] = (-np.inf, np.inf)
) -> tuple[float, float]:
    """An axis range around the finite ends of the pieces, within the ``scanned`` values."""
    ends = np.array(list(pieces), dtype=float)
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    margin = (1 + _MARGIN_SHARE if np.isinf(ends).any() else _MARGIN_SHARE) * (
        np.ptp(finite) or 1.0
    )
    return max(finite.min() - margin, scanned[0]), min(finite.max() + margin, scanned[-1])


def smooth(x: Sequence[float], y: Any, at: Array) -> Array:
    """Interpolate scanned points monotonically, with NaN beside a point that is not finite."""
    good = np.isfinite(y)
    if good.sum() < 2:
        return np.full(len(at), np.nan)
    curve = interpolate.PchipInterpolator(np.array(x)[good], np.array(y)[good], extrapolate=False)
    return np.where(np.interp(at, x, good.astype(float)) > 0.999, curve(at), np.nan)
