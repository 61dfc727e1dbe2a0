"""Find where a noisy p-value or CLs that jumps crosses a level, by bisection.

With few events, the p-value jumps whenever an outcome changes places with the observed one, and it
can be flat between its jumps. No smooth curve predicts that, so it is measured at every node near
the level. Each end is then bracketed between a value that is clearly accepted and one that is
clearly excluded. The end is the middle of that bracket, and its error follows from the width.
Slivers in which the p-value is within its error of the level are not resolved.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise

import numpy as np
from scipy import special

from pyhf_eft.distributions.base import Estimate, normal_pdf
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.hypothesis.statistic import significance
from pyhf_eft.inversion.line_crossings import Crossings, Curve, End

#: Jumps of the p-value below this are ignored. They are less than half the error of 2000 toys at p
#: = 0.05.
_MAX_IGNORED_JUMP = 0.002
#: A node is measured if the approximation is within this many σ of the level there. If the crossing
#: turns out to lie farther away, the measurements follow it.
_MEASURED_RANGE = 1.0
#: A verdict is clear if the p-value differs from the level by this many of its errors. It is then
#: wrong in about one case of forty at worst.
_CLEAR_VERDICT_ERRORS = 2.0
#: A rough measurement needs no full one if it differs from the level by this many of its errors.
#: Many nodes are judged in this way, so it must hardly ever be wrong.
_CLEAR_ROUGH_VERDICT_ERRORS = 4.0
#: A cell counts as at least this many σ long, which is the spacing of a set's nodes. Where the
#: approximation is flat, the bisection would otherwise not even start.
_MIN_CELL_LENGTH = 0.3
#: A gap at either end of a bracket is no longer halved once it is below this share of the bracket.
#: Halving it could then narrow the bracket by only a tenth.
_MIN_GAP_SHARE = 0.2


def has_jumps(fit: Fit) -> bool:
    """Whether toys near this fit repeat their outcomes often enough for the p-value to jump."""
    if not fit.likelihood.counts or math.isinf(fit.deviance):
        return False
    information = fit.information
    # This is the probability that two toys have the same counts, and so the size of a usual jump.
    jump = np.prod(special.i0e(2 * np.maximum(information.rates, 0.0)))
    # Auxiliary data smear the counts. Gaussian smearing with this variance, in events squared,
    # damps a pattern with a period of one event by the factor exp(−2π² variance).
    effects = np.append(np.sum(information.shared**2, axis=0), information.local**2)
    variance = np.sum(effects[information.prior > 0] / information.prior[information.prior > 0])
    return bool(jump * math.exp(-2 * math.pi**2 * variance) > _MAX_IGNORED_JUMP)


def stepped_crossings(
    measure: Callable[[float, bool], Estimate],
    approximation: Curve,
    nodes: Sequence[float],
    size: float,
    error: float,
    side: int = 0,
    pinned: Sequence[float] = (),
) -> Crossings:
    """Return the crossings, or with ``side`` = ±1 only the highest or the lowest one.

    ``measure(c, full)`` runs all the toys at c, or a few. ``error`` is that of a full p-value at
    the level. At the ``pinned`` nodes the crossings agree with the full p-value, however close that
    is to the level.
    """
    level = significance(size)
    base = {c: significance(p) for c in nodes if not math.isnan(p := approximation(c).value)}
    x = list(base)
    pulls: dict[float, float] = {}

    def pull(c: float) -> float:
        """The number of errors by which the p-value at c is above the level."""
        if c not in pulls:
            found = measure(c, c in pinned)
            if abs(found.value - size) < _CLEAR_ROUGH_VERDICT_ERRORS * max(found.error, error):
                found = measure(c, True)
            at_level = found.error * math.sqrt(size / max(found.value, size))
            pulls[c] = (found.value - size) / (at_level or error)
        return pulls[c]

    def verdict(c: float) -> float:
        is_measured = c in pulls or c in pinned or abs(base[c] - level) < _MEASURED_RANGE
        return pull(c) if is_measured else math.copysign(math.inf, level - base[c])

    def crossed() -> Iterator[list[float]]:
        """Yield the brackets between clear verdicts, and measure no farther than is asked for."""
        inward = x[::-1] if side > 0 else x
        clear = (
            c
            for c in inward
            if c in (x[0], x[-1], *pinned) or abs(verdict(c)) > _CLEAR_VERDICT_ERRORS
        )
        return (
            sorted(ab) for ab in pairwise(clear) if (verdict(ab[0]) > 0) != (verdict(ab[1]) > 0)
        )

    while True:
        cells = list(islice(crossed(), 1 if side else None))
        unmeasured = [c for cell in cells for c in cell if c not in pulls]
        if not unmeasured:
            break
        pull(unmeasured[0])
    ends = []
    for low, high in cells:
        rise = max(min(abs(base[high] - base[low]), 1.0), _MIN_CELL_LENGTH)
        # This is the error that the end would have without jumps.
        resolution = (high - low) * error / (2 * normal_pdf(level) * rise)
        points = [c for c in x if low <= c <= high]
        while True:
            gaps = {0: points[1] - points[0], len(points) - 2: points[-1] - points[-2]}
            i = max(gaps, key=gaps.__getitem__)
            if gaps[i] <= max(resolution, _MIN_GAP_SHARE * (points[-1] - points[0])):
                break
            middle = points[i] + gaps[i] / 2
            points.insert(i + 1, middle)
            if abs(pull(middle)) > _CLEAR_VERDICT_ERRORS:
                is_like_low = (pull(middle) > 0) == (pull(low) > 0)
                points = points[i + 1 :] if is_like_low else points[: i + 2]
        spread = max((points[-1] - points[0]) / (2 * _CLEAR_VERDICT_ERRORS), resolution)
        ends.append(End((points[0] + points[-1]) / 2, float(spread)))
    return Crossings(ends, (verdict(x[0]) > 0, verdict(x[-1]) > 0))
