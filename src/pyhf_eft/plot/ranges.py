"""What part of an axis to show, and smooth curves through scanned points."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import interpolate

from pyhf_eft.polynomial import Array

#: The margin on each side of the ends, as a share of their span. An open end gets a whole span.
_MARGIN = 0.15


def view(
    pieces: Iterable[Any], scanned: Sequence[float] = (-np.inf, np.inf)
) -> tuple[float, float]:
    """A range around the finite ends, within what was scanned."""
    ends = np.array(list(pieces), dtype=float)
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    margin = (1 + _MARGIN if np.isinf(ends).any() else _MARGIN) * (np.ptp(finite) or 1.0)
    return max(finite.min() - margin, scanned[0]), min(finite.max() + margin, scanned[-1])


def smooth(x: Sequence[float], y: Any, at: Array) -> Array:
    """A smooth curve through scanned points, left out where the model has none."""
    good = np.isfinite(y)
    if good.sum() < 2:
        return np.full(len(at), np.nan)
    curve = interpolate.PchipInterpolator(np.array(x)[good], np.array(y)[good], extrapolate=False)
    return np.where(np.interp(at, x, good.astype(float)) > 0.999, curve(at), np.nan)
