"""Logarithmic steps for fits in which a normalisation k shrinks to cancel the growth of the terms.

Such a fit follows a narrow, curved valley like k c² = constant, often out to infinity. Ordinary
Newton steps must be short to stay in it. The valley is straight in ln k and ln c, so the step is
taken in those. This changes only the path of a fit, since the merit function still judges each
step.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.fitting.newton.state import Settings
from pyhf_eft.polynomial import Array

#: Logarithmic steps are taken while a normalisation of the terms is below this, and a free
#: coefficient is larger than its scale. Ordinary fits keep their normalisations near 1.
_MAX_SHRUNK_FACTOR = 0.4
#: The trust radius during logarithmic steps. Along k c² = constant, the linearised k would cross 0
#: at a radius of 0.5.
RUNAWAY_RADIUS = 0.4
#: A step that changes a value by more than this share is left as it is. It may be heading for 0,
#: which a step in the logarithm could never reach.
_MAX_RELATIVE_STEP = 0.95


@compiled
def is_runaway(settings: Settings, x: Array, free: Array) -> bool:
    """Whether a free coefficient is large, and a normalisation of the terms is small."""
    large = small = False
    for j, scale in enumerate(settings.scale):
        large |= free[j] > 0 and abs(x[j]) > scale
    for j in settings.term_factors:
        small |= free[j] > 0 and 0 < abs(x[j]) < _MAX_SHRUNK_FACTOR
    return large and small


@compiled
def drop_large_curvature(settings: Settings, x: Array, block: Array) -> None:
    """Drop the curvature of the large coefficients, which the normalisation's own cancels."""
    for j, scale in enumerate(settings.scale):
        for k in range(len(block) if abs(x[j]) > scale else 0):
            block[j, k] = block[k, j] = 0.0


@compiled
def add_logarithmic_curvature(settings: Settings, x: Array, slopes: Array, diagonal: Array) -> None:
    """Add the curvature that a constraint has in ln k through its slope in k."""
    for j in settings.term_factors:
        if x[j] > 0:
            diagonal[j] += max(slopes[j - len(settings.scale)] / x[j], 0.0)


@compiled
def to_logarithmic_step(settings: Settings, x: Array, step: Array) -> None:
    """Replace a step by the one with the same initial direction that is straight in logarithms."""
    for j, scale in enumerate(settings.scale):
        if abs(x[j]) > scale and abs(step[j]) < _MAX_RELATIVE_STEP * abs(x[j]):
            step[j] = x[j] * math.expm1(step[j] / x[j])
    for j in settings.term_factors:
        if abs(step[j]) < _MAX_RELATIVE_STEP * abs(x[j]):
            step[j] = x[j] * math.expm1(step[j] / x[j])
