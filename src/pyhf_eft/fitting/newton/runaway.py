"""Fits in which a normalisation k shrinks to undo the growth of the terms.

They follow a narrow valley such as k c² = constant, often out to infinity. It is straight in the
logarithms of k and c, so there a step is taken in those.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.fitting.newton.state import Settings
from pyhf_eft.polynomial import Array

#: A normalisation below this is taken to be undoing something.
_SHRUNK = 0.4
#: The trust radius then. With a wider one, the linearised k would cross 0.
RADIUS = 0.4
#: Over this share of c the valley is about straight, so that such steps tell of the curvature.
STRAIGHT = 0.1
#: A step that takes more than this share of a value is heading for a bound, and stays as it is.
_WHOLE = 0.95


@compiled
def is_runaway(settings: Settings, x: Array, free: Array) -> bool:
    """Whether a free coefficient is large, and a normalisation of the terms is small."""
    large = small = False
    for j, scale in enumerate(settings.scale):
        large |= free[j] > 0 and abs(x[j]) > scale
    for j in settings.term_factors:
        small |= free[j] > 0 and 0 < abs(x[j]) < _SHRUNK
    return large and small


@compiled
def straighten(settings: Settings, x: Array, block: Array) -> None:
    """Drop the curvature of the large coefficients, which the normalisation's own cancels."""
    for j, scale in enumerate(settings.scale):
        for k in range(len(block) if abs(x[j]) > scale else 0):
            block[j, k] = block[k, j] = 0.0


@compiled
def add_logarithmic_curvature(settings: Settings, x: Array, slopes: Array, diagonal: Array) -> None:
    """A constraint with a slope in k is curved in ln k, even if it is straight in k itself."""
    for j in settings.term_factors:
        if x[j] > 0:
            diagonal[j] += max(slopes[j - len(settings.scale)] / x[j], 0.0)


@compiled
def bend(settings: Settings, x: Array, step: Array) -> None:
    """Turn a step into that of the same slope in the logarithms."""
    for j, scale in enumerate(settings.scale):
        if abs(x[j]) > scale and abs(step[j]) < _WHOLE * abs(x[j]):
            step[j] = x[j] * math.expm1(step[j] / x[j])
    for j in settings.term_factors:
        if abs(step[j]) < _WHOLE * abs(x[j]):
            step[j] = x[j] * math.expm1(step[j] / x[j])
