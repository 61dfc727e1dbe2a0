"""Damped Newton steps toward the nearest point of a surface (Levenberg and Marquardt).

Each lane follows one start, and takes the next as soon as it has converged.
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

#: The damping, in units of each variable's scale: at first, at least, after a first failure, and
#: where a start gives up.
_FIRST_DAMPING, _LEAST_DAMPING, _RESUMED_DAMPING, _LARGEST_DAMPING = 0.03, 1e-12, 1e-4, 1e12
#: The damping falls after a step that brings this share of its promise, and else rises.
_GOOD = 0.25
#: A step is bent along the valley if the bend is less than half its length.
_SMALL_BEND = 0.25
#: On a saddle the steps are small at first, so there a start goes on down to this share of the
#: tolerance.
_SADDLE = 1e-3
#: The rows of ``Scratch.state``.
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
    #: With t < 0 the score is 2 z·d − |d|² for the data z. Otherwise it is 2 z·d/(t + |d|²), and
    #: below ``least`` it is as good as that.
    t: float
    least: float
    tolerance: float
    steps: int
    #: A start gives up if so many times its step's promise would not bring it to the score to beat.
    max_gain_ratio: float


class Scratch(NamedTuple):
    """What the kernel keeps in its lanes."""

    #: By variable.
    c: Array
    trial: Array
    units: Array
    pull: Array
    step: Array
    back: Array
    #: By monomial.
    monomials: Array
    weights: Array
    #: By row: the data, the surface's origin, d(c), d(trial), and the target less d(c).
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
    #: For each lane: its start or −1, and its steps so far.
    tasks: Array
    products: Products

    @classmethod
    def of(cls, tables: Tables, products: Products, size: int) -> Scratch:
        """Room for a surface with this many variables."""
        monomials, (rows, _, slopes) = PANEL * (len(tables.transposed.start) - 1), tables.blocks[-1]
        sizes = [size] * 6 + [monomials] * 2 + [rows] * 5 + [slopes] + [size * size] * 3 + [4]
        room, ends = empty_lanes(sum(sizes)), np.cumsum(sizes).tolist()
        parts: Any = (room[end - count : end] for count, end in zip(sizes, ends, strict=True))
        return cls(*parts, np.full((WIDTH, 2), -1), products)  # type: ignore[call-arg]


@kernel
def descend(all_tables: Tables, whole_search: Search, room: Scratch) -> int:
    """Move each start to a local maximum of its score. Returns the number of steps in lanes."""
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
    """The residual, the pull Jᵀ residual and the Hessian's factor. Returns where it is convex."""
    size, c, state = len(scratch.c), lanes(scratch.c), lanes(scratch.state)
    data, d, residual = lanes(scratch.data), lanes(scratch.d), lanes(scratch.residual)
    # Dinkelbach's iteration for the ratio: whatever is nearer to z/score has a higher score.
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
    if add_up(share) < WIDTH:  # where the distance is not convex, Gauss and Newton's matrix serves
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

    # The surface bends away under a straight step. Steering back follows curved valleys.
    _evaluate(tables, scratch, trial, moved)
    for row in range(rows):
        moved[row] -= d[row]
    add_jacobian(tables, slopes, -1.0, step, moved)
    transposed(tables, slopes, moved, pull, size)
    solve(factor, units, pull, back, size)
    excess = spread(0.0)
    for j in range(size):
        excess += (back[j] * back[j] - _SMALL_BEND * step[j] * step[j]) * search.scale[j] ** -2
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
    going = (expected_gain * (1.0 + damping) > search.tolerance) & (damping < _LARGEST_DAMPING)
    leaving = where(
        convex, 0.0, where(better & (expected_gain > _SADDLE * search.tolerance), 1.0, 0.0)
    )
    state[_SCORE] = _score(search, scratch)
    beaten = state[_SCORE] + search.max_gain_ratio * expected_gain * (1.0 + damping) < state[_RIVAL]
    state[_GOING] = where(beaten, 0.0, where(going, 1.0, leaving))
    state[_DAMPING] = where(
        gain > _GOOD * expected_gain,
        0.25 * damping + _LEAST_DAMPING,
        5.0 * damping + _RESUMED_DAMPING,
    )
