"""Descend to a locally nearest point of a surface, by the method of Levenberg and Marquardt.

It uses the damped Hessian where that is positive definite, and the Gauss–Newton matrix elsewhere.
The Hessian is exact for polynomials; for ratios it leaves out the curvature of the ratio itself.
Each step gets a second-order correction that follows curved valleys, like the geodesic acceleration
of Transtrum and Sethna, arXiv:1201.5885. A step is taken only if it comes nearer to the target.
Each SIMD lane follows one start, and takes the next as soon as it has converged.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.kernels import kernel
from pyhf_eft.compiled.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    add_up,
    empty_lanes,
    lanes,
    spread,
    where,
)
from pyhf_eft.compiled.references import by_reference
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.descent.algebra import add_jacobian, cholesky, gram, solve, transposed
from pyhf_eft.surfaces.descent.products import Products, derivatives, values
from pyhf_eft.surfaces.descent.tables import PANEL, Tables, multiply

#: The first damping. In units of the scales the Hessian is about 1, so this hardly shortens an
#: ordinary step, but it bounds one along a flat direction.
_FIRST_DAMPING = 0.03
#: The damping stays above this, so that a singular Hessian can still be factorised.
_MIN_DAMPING = 1e-12
#: A poor step raises the damping to at least this. From its minimum, it would take a dozen failures
#: to have any effect.
_MIN_DAMPING_AFTER_FAILURE = 1e-4
#: A start ends when the damping reaches this, since its steps are then lost in rounding.
_MAX_DAMPING = 1e12
#: The damping falls after a step that brings this share of its expected gain, and rises otherwise.
#: A quarter is the usual choice in trust-region methods.
_MIN_GOOD_GAIN_SHARE = 0.25
#: The second-order correction is used if its squared length is below this share of the step's. A
#: longer one means that the expansion does not hold.
_MAX_SQUARED_CORRECTION = 0.25
#: Where the Hessian is not positive, the tolerance is multiplied by this. The first steps away from
#: a saddle are tiny, and would otherwise look like convergence.
_SADDLE_TOLERANCE_SHARE = 1e-3
#: The rows of ``Scratch.state``: the damping, the score, whether the descent goes on, and the score
#: that it has to beat.
_DAMPING, _SCORE, _GOING, _RIVAL = range(4)


class Search(NamedTuple):
    """Starts on the surface d(c) = k(c) − ``origin``, each with a row of ``data``."""

    #: The starts and the scores to beat, and in the end the points reached and their scores.
    points: Array
    rows: Array
    scores: Array
    data: Array
    origin: Array
    lower: Array
    upper: Array
    scale: Array
    #: With t < 0 the score is 2 z·d − |d|² for the data z. Otherwise it is 2 z·d/(t + |d|²), and a
    #: step treats a score below ``least`` as if it were ``least``.
    t: float
    least: float
    tolerance: float
    steps: int
    #: A start is given up if this many times its step's expected gain would not reach the score to
    #: beat.
    max_gain_ratio: float


class Scratch(NamedTuple):
    """The working memory of the kernel. Each entry holds one number for each lane."""

    #: These have one entry for each variable.
    c: Array
    trial: Array
    units: Array
    pull: Array
    step: Array
    back: Array
    #: These have one entry for each monomial.
    monomials: Array
    weights: Array
    #: These have one entry for each row: the data, the surface's origin, d(c), d(trial), and the
    #: target less d(c).
    data: Array
    origin: Array
    d: Array
    moved: Array
    residual: Array
    slopes: Array
    #: Jᵀ J, Σ residual × ∂²d, and the Cholesky factor.
    gauss: Array
    bend: Array
    factor: Array
    state: Array
    #: For each lane: the index of its start, or −1 if it is idle, and its number of steps so far.
    tasks: Array
    products: Products

    @classmethod
    def of(cls, tables: Tables, products: Products, size: int) -> Scratch:
        """Allocate the working memory for a surface with this many variables."""
        monomials, (rows, _, slopes) = PANEL * (len(tables.transposed.start) - 1), tables.blocks[-1]
        sizes = [size] * 6 + [monomials] * 2 + [rows] * 5 + [slopes] + [size * size] * 3 + [4]
        room, ends = empty_lanes(sum(sizes)), np.cumsum(sizes).tolist()
        parts: Any = (room[end - count : end] for count, end in zip(sizes, ends, strict=True))
        return cls(*parts, np.full((WIDTH, 2), -1), products)  # type: ignore[call-arg]


@kernel
def descend(all_tables: Tables, whole_search: Search, room: Scratch) -> int:
    """Move each start to a local maximum of its score.

    The result is the number of steps, where one step of all the lanes together counts once.
    """
    tables, search, scratch = (
        by_reference(all_tables),
        by_reference(whole_search),
        by_reference(room),
    )
    for i, row in enumerate(tables.row):
        lanes(scratch.origin)[row] = search.origin[i]
    started, steps = 0, 0
    while True:
        before, busy = started, False
        for lane in range(WIDTH):
            if not scratch.state[_GOING, lane] or scratch.tasks[lane, 1] >= search.steps:
                started = _replace(tables, search, scratch, lane, started)
            scratch.tasks[lane, 1] += 1
            busy |= scratch.tasks[lane, 0] >= 0
        if not busy:
            return steps
        if started > before:
            _evaluate(tables, scratch, lanes(scratch.c), lanes(scratch.d))
            lanes(scratch.state)[_SCORE] = _score(search, scratch)
        if search.steps:
            _step(tables, search, scratch)
            steps += 1


@compiled
def _replace(tables: Tables, search: Search, scratch: Scratch, lane: int, started: int) -> int:
    """Store a lane's result and give it the next start. Returns the number started then."""
    task = scratch.tasks[lane, 0]
    if task >= 0:
        search.scores[task] = scratch.state[_SCORE, lane]
        for j in range(len(scratch.c)):
            search.points[task, j] = scratch.c[j, lane]
    scratch.tasks[lane, 0], scratch.tasks[lane, 1] = -1, 0
    if started == len(search.points):
        return started
    scratch.tasks[lane, 0] = started
    scratch.state[_DAMPING, lane], scratch.state[_GOING, lane] = _FIRST_DAMPING, 1.0
    scratch.state[_RIVAL, lane] = search.scores[started]
    for j in range(len(scratch.c)):
        scratch.c[j, lane] = search.points[started, j]
    for i, row in enumerate(tables.row):
        scratch.data[row, lane] = search.data[search.rows[started], i]
    return started + 1


@compiled
def _monomials(tables: Tables, scratch: Scratch, c: LaneArray) -> LaneArray:
    monomials = lanes(scratch.monomials)
    monomials[0] = 1.0
    for i in range(1, len(tables.parent)):
        monomials[i] = monomials[tables.parent[i]] * c[tables.variable[i]]
    return monomials


@compiled
def _evaluate(tables: Tables, scratch: Scratch, c: LaneArray, d: LaneArray) -> None:
    monomials, products = _monomials(tables, scratch, c), scratch.products
    multiply(tables.value, monomials, lanes(products.values) if len(products.rows) else d)
    if len(products.rows):
        values(products, d)
    origin = lanes(scratch.origin)
    for row in range(len(scratch.d)):
        d[row] -= origin[row]


@compiled
def _score(search: Search, scratch: Scratch) -> Lanes:
    data, d, along, square = lanes(scratch.data), lanes(scratch.d), spread(0.0), spread(0.0)
    for row in range(len(scratch.d)):
        along += data[row] * d[row]
        square += d[row] * d[row]
    return 2.0 * along - square if search.t < 0 else 2.0 * along / (search.t + square)


@compiled
def _linearise(tables: Tables, search: Search, scratch: Scratch) -> Lanes:
    """Compute the residual, Jᵀ residual and the Hessian's factor. Return the convex lanes."""
    size, c, state = len(scratch.c), lanes(scratch.c), lanes(scratch.state)
    data, d, residual = lanes(scratch.data), lanes(scratch.d), lanes(scratch.residual)
    # This is Dinkelbach's iteration for maximising a ratio. Any point that is nearer to z/score
    # than the current one has a higher score, so z/score serves as the target.
    reach = spread(1.0)
    if search.t >= 0:
        reach /= where(state[_SCORE] > search.least, state[_SCORE], search.least)
    for row in range(len(scratch.d)):
        residual[row] = reach * data[row] - d[row]
    monomials, weights = _monomials(tables, scratch, c), lanes(scratch.weights)
    slopes, pull, units = lanes(scratch.slopes), lanes(scratch.pull), lanes(scratch.units)
    gauss, bend, factor = lanes(scratch.gauss), lanes(scratch.bend), lanes(scratch.factor)
    products = scratch.products
    if len(products.rows):
        multiply(tables.value, monomials, lanes(products.values))
        multiply(tables.slope, monomials, lanes(products.slopes))
        derivatives(products, residual, scratch.slopes, size)
        multiply(tables.transposed, lanes(products.by_polynomial), weights)
    else:
        multiply(tables.slope, monomials, slopes)
        multiply(tables.transposed, residual, weights)
    transposed(tables, slopes, residual, pull, size)
    gram(tables, slopes, gauss, size)
    for i in range(size * size):
        bend[i] = 0.0
    for monomial, j, k, left, times in tables.second:
        bend[j * size + k] += times * weights[monomial] * monomials[left]
    for j in range(size):
        low = (c[j] <= search.lower[j]) & (pull[j] <= 0.0)
        high = (c[j] >= search.upper[j]) & (pull[j] >= 0.0)
        units[j] = where(low | high, 0.0, search.scale[j])
    convex = cholesky(gauss, bend, spread(1.0), units, state[_DAMPING], factor, size)
    share = where(convex, 1.0, 0.0)
    # Where the Hessian is not positive, the Gauss–Newton matrix takes its place.
    if add_up(share) < WIDTH:
        cholesky(gauss, bend, share, units, state[_DAMPING], factor, size)
    return convex


@compiled
def _step(tables: Tables, search: Search, scratch: Scratch) -> None:
    """Try one step in every lane, take it where it is better, and say which lanes go on."""
    convex = _linearise(tables, search, scratch)
    size, rows, state = len(scratch.c), len(scratch.d), lanes(scratch.state)
    c, trial, units = lanes(scratch.c), lanes(scratch.trial), lanes(scratch.units)
    pull, step, back = lanes(scratch.pull), lanes(scratch.step), lanes(scratch.back)
    d, moved, residual = lanes(scratch.d), lanes(scratch.moved), lanes(scratch.residual)
    slopes, factor = lanes(scratch.slopes), lanes(scratch.factor)
    solve(factor, units, pull, step, size)
    expected_gain = spread(0.0)
    for j in range(size):
        trial[j] = c[j] + step[j]
        expected_gain += pull[j] * step[j]

    # The surface curves away under a straight step. Correcting for that follows curved valleys.
    _evaluate(tables, scratch, trial, moved)
    for row in range(rows):
        moved[row] -= d[row]
    add_jacobian(tables, slopes, -1.0, step, moved)
    transposed(tables, slopes, moved, pull, size)
    solve(factor, units, pull, back, size)
    excess = spread(0.0)
    for j in range(size):
        excess += (back[j] * back[j] - _MAX_SQUARED_CORRECTION * step[j] * step[j]) * search.scale[
            j
        ] ** -2
    for j in range(size):
        bent = trial[j] - where(excess < 0.0, back[j], 0.0)
        bent = where(bent < search.lower[j], search.lower[j], bent)
        trial[j] = where(bent > search.upper[j], search.upper[j], bent)

    _evaluate(tables, scratch, trial, moved)
    gain = spread(0.0)
    for row in range(rows):
        gain += (moved[row] - d[row]) * (2.0 * residual[row] + d[row] - moved[row])
    better, damping = gain > 0.0, state[_DAMPING]
    for j in range(size):
        c[j] = where(better, trial[j], c[j])
    for row in range(rows):
        d[row] = where(better, moved[row], d[row])
    going = (expected_gain * (1.0 + damping) > search.tolerance) & (damping < _MAX_DAMPING)
    leaving = where(
        convex,
        0.0,
        where(better & (expected_gain > _SADDLE_TOLERANCE_SHARE * search.tolerance), 1.0, 0.0),
    )
    state[_SCORE] = _score(search, scratch)
    beaten = state[_SCORE] + search.max_gain_ratio * expected_gain * (1.0 + damping) < state[_RIVAL]
    state[_GOING] = where(beaten, 0.0, where(going, 1.0, leaving))
    # A good step divides the damping by four, and a poor one multiplies it by five.
    state[_DAMPING] = where(
        gain > _MIN_GOOD_GAIN_SHARE * expected_gain,
        0.25 * damping + _MIN_DAMPING,
        5.0 * damping + _MIN_DAMPING_AFTER_FAILURE,
    )
