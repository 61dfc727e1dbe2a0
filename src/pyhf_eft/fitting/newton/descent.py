"""What each running fit does with the point that was just evaluated for it.

If the point is lower, the fit moves there and takes a new Newton step. If not, it first bends
the step to follow a curved valley, and then shortens it. A shortened step also damps the next
ones, as in the method of Levenberg and Marquardt: the coefficients by a trust radius, and the pulls
by a stiffer constraint. Points are compared by −ln L plus a
penalty for negative rates in bins without events.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.algebra import add_multiple, dot, fill, set_multiple
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.kernels import kernel
from pyhf_eft.compiled.references import by_reference
from pyhf_eft.fitting.newton.active_set import project_step
from pyhf_eft.fitting.newton.basis import curvature, evaluate, in_coefficients
from pyhf_eft.fitting.newton.hessian import (
    Hessian,
    add_transposed,
    factorise,
    hessian_of,
    solve,
)
from pyhf_eft.fitting.newton.memory import remember, solve_remembering
from pyhf_eft.fitting.newton.runaway import (
    RADIUS,
    STRAIGHT,
    add_logarithmic_curvature,
    bend,
    is_runaway,
    straighten,
)
from pyhf_eft.fitting.newton.state import Batch, Running, Settings, Work, running_of
from pyhf_eft.likelihood.arrays import Points
from pyhf_eft.likelihood.deviance import LEAST_RATE, NO_EVENTS, POISSON, Terms, half_deviance
from pyhf_eft.polynomial import Array

#: A step is taken if it brings this share of what its slope predicts (Armijo's rule).
_SUFFICIENT = 1e-4
#: How often a step is bent before it is shortened. It is not bent if a rate departs from its
#: linear prediction by more than the second number times itself.
_CORRECTIONS, _MILD = 3, 0.7
#: The least share to which a step is shortened at once, and the length at which a fit gives up.
_SHORTENING = 0.25
_SHORTEST = 1e-12
#: The trust radius of the coefficients, in units of their size. With a least radius, a fit that
#: runs off to infinity stops when doubling c gains nothing, and not before.
_FIRST_RADIUS, _LEAST_RADIUS, _LARGEST_RADIUS = 2.0, 0.05, 8.0
#: Pulls that are this much stiffer than their constraints are as good as held.
_LARGEST_STIFFNESS = 1e6
#: One step leaves a bin with events at least this share of its rate.
_KEPT_RATE = 0.1
#: The curvature of a constraint may be cancelled down to this share by that of the rates. One
#: without any, as for a free normalisation, gets the second number.
_KEPT_CURVATURE, _LEAST_CURVATURE = 0.1, 1e-7
#: Smaller rates get the Fisher curvature of this one.
_SMALL_RATE = 1e-2
#: Only steps that promise less than this are local enough to tell of the curvature.
_LOCAL = 1.0
_FIRST_PENALTY, _LARGEST_PENALTY = 2.0, 1e9


@kernel
def advance(
    settings: Settings,
    batch: Batch,
    running: Running,
    hessians: Hessian,
    points: Points,
    work: Work,
    busy: Array,
) -> int:
    """Give each fit its next trial in ``points``, and start new fits in place of finished ones.

    Returns how many fits are running, and lists them in ``busy``.
    """
    count, size = 0, len(settings.scale)
    shared = by_reference(settings), by_reference(batch), by_reference(points), by_reference(work)
    for i in range(len(busy)):
        fit, h = by_reference(running_of(running, i)), by_reference(hessian_of(hessians, i))
        now = fit.scalars[0]
        if now.row >= 0 and not _judge(shared[0], shared[1], fit, h, shared[2], i, shared[3]):
            now.row = -1
        if now.row < 0 and batch.next_row[0] < len(batch.x):
            _start(shared[1], fit, points.force[i])
            set_multiple(points.data[i], 1.0, batch.data[now.row, : points.data.shape[1]])
        if now.row >= 0:
            evaluate(shared[3].basis, fit.trial[:size], points.m[i])
            set_multiple(points.theta[i], 1.0, fit.trial[size:])
            busy[count] = i
            count += 1
    return count


@compiled
def _start(batch: Batch, fit: Running, force: Array) -> None:
    now = fit.scalars[0]
    now.row, now.evaluations, now.remembered = batch.next_row[0], 0, 0
    now.penalty, now.radius, now.length, now.expected_fall = (
        _FIRST_PENALTY,
        _FIRST_RADIUS,
        1.0,
        math.inf,
    )
    now.stiffness = 1.0
    batch.next_row[0] += 1
    set_multiple(fit.trial, 1.0, batch.x[now.row])
    fill(fit.push, 0.0)
    fill(force, 0.0)


@compiled
def _judge(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, points: Points, i: int, work: Work
) -> bool:
    """Act on the evaluated trial. False once the fit has ended."""
    now = fit.scalars[0]
    row, rates, data = now.row, points.rates[i], batch.data[now.row]
    value, least = half_deviance(
        settings.constraints, rates, points.theta[i], data, settings.floor, work.terms
    )
    violation, noise = 0.0, 1e-13 * (1 + abs(value))
    for b in range(len(rates)):
        noise += settings.precision * abs(work.terms.by_rate[b] * rates[b])
        if data[b] < NO_EVENTS:
            violation += max(-rates[b], 0.0)
    now.evaluations += 1
    rise = value - now.value + now.penalty * (violation - now.violation)
    if now.evaluations == 1 or rise <= now.noise - _SUFFICIENT * max(now.fall, 0.0):
        now.value, now.violation, now.noise = value, violation, noise
        now.least = -1.0 if violation > 0 else least
        batch.deviance[row], batch.least[row] = 2 * value, now.least
        if not (math.isfinite(value) and _move(settings, batch, fit, h, points, i, work)):
            return False
        converged = _new_direction(settings, batch, fit, h, points.force[i], work)
    else:
        batch.rejected_steps[row] += 1
        _retreat(settings, batch, fit, h, points, i, work, rise)
        # Rounding can keep a fit just short of the tolerance.
        stuck = now.length < 1e-4 and now.violation == 0
        converged = stuck and now.expected_fall * now.stiffness < 100 * (
            settings.tolerance + now.noise
        )
    batch.converged[row] = converged
    return not converged and now.length > _SHORTEST and now.evaluations < settings.max_evaluations


@compiled
def _move(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, points: Points, i: int, work: Work
) -> bool:
    """Make the trial the best point, and factorise the Hessian there."""
    now = fit.scalars[0]
    row, size, room, terms = now.row, len(settings.scale), work.room, work.terms
    columns, count = points.jacobian.shape[2], points.m.shape[1]
    set_multiple(fit.trial[size:], 1.0, points.theta[i])  # its bin errors were solved for
    set_multiple(work.step, 1.0, fit.trial)
    add_multiple(work.step, -1.0, fit.x)
    set_multiple(fit.x, 1.0, fit.trial)
    set_multiple(batch.x[row], 1.0, fit.x)
    set_multiple(batch.even[row], 1.0, points.even[i, count:])
    set_multiple(fit.rates, 1.0, points.rates[i])
    set_multiple(fit.by_rate, 1.0, terms.by_rate)
    set_multiple(h.weight, 1.0, terms.by_rate2)
    if now.evaluations == 1:
        _expect_curvature(settings, fit, h, terms)
    set_multiple(h.local, 1.0, points.local[i])
    evaluate(work.basis, fit.x[:size], points.m[i])
    in_coefficients(work.basis, points.jacobian[i], h.jacobian)

    gradient, pushed = fit.gradient, batch.gradient[row]
    fill(gradient[:size], 0.0)
    set_multiple(gradient[size:], 1.0, terms.by_theta)
    add_transposed(h, room.local_bins, 1.0, fit.by_rate, gradient)
    set_multiple(pushed, 1.0, gradient)
    add_transposed(h, room.local_bins, -1.0, fit.push, pushed)
    # Remembered steps would undo the damping, so a fit learns only while there is none.
    local = now.expected_fall < _LOCAL and now.stiffness == 1
    for j in range(len(fit.x)):
        at_top, at_bottom = fit.x[j] >= batch.upper[row, j], fit.x[j] <= batch.lower[row, j]
        free = 0.0 if (at_top and pushed[j] <= 0) or (at_bottom and pushed[j] >= 0) else 1.0
        local &= free == fit.free[j]
        fit.free[j] = free
    now.remembered = (
        remember(h.pairs, now.remembered, work.step, fit.pushed, pushed) if local else 0
    )

    taken = 0.0
    for j in range(size):
        taken += (work.step[j] / max(settings.scale[j], abs(fit.x[j]))) ** 2
    if now.length == 1:
        now.radius = min(2 * now.radius, _LARGEST_RADIUS) if now.evaluations > 1 else now.radius
        now.stiffness = max(now.stiffness / 2, 1.0)
    else:
        now.radius = max(math.sqrt(taken), _LEAST_RADIUS)
        now.stiffness = min(now.stiffness / now.length, _LARGEST_STIFFNESS)
    # The force that the last step predicted is nearer to the final one than the slope here is.
    force = points.force[i] if now.evaluations > 1 else fit.by_rate
    curvature(work.basis, points.jacobian[i], force, room.block)
    now.runaway = is_runaway(settings, fit.x, fit.free)
    if now.runaway:
        now.radius = min(now.radius, RADIUS)
        now.remembered = now.remembered if taken < STRAIGHT**2 else 0
        straighten(settings, fit.x, room.block)
    for j in range(size):
        room.units[j] = max(settings.scale[j], abs(fit.x[j]))
        room.diagonal[j] = 0.0
    for j in range(len(terms.by_theta2)):
        prior, own = terms.by_theta2[j], points.bend[i, count + j] if count + j < columns else 0.0
        least = _LEAST_CURVATURE / max(fit.x[size + j] ** 2, 1.0)
        damping = (now.stiffness - 1) * prior if count + j < columns else 0.0
        room.diagonal[size + j] = max(prior + own, _KEPT_CURVATURE * prior, least) + damping
    if now.runaway:
        add_logarithmic_curvature(settings, fit.x, terms.by_theta, room.diagonal)
    return factorise(h, room, fit.free, fit.gradient, now.radius)


@compiled
def _expect_curvature(settings: Settings, fit: Running, h: Hessian, terms: Terms) -> None:
    """Take Fisher's curvature, with which a first step brings each rate right to its count."""
    for b, rate in enumerate(fit.rates):
        h.weight[b] = max(1 / max(rate, _SMALL_RATE), _KEPT_CURVATURE * h.weight[b])
    for j, theta in enumerate(fit.x[len(settings.scale) :]):
        if settings.constraints.kind[j] == POISSON:
            expected = settings.constraints.size[j] / max(theta, _SMALL_RATE)
            terms.by_theta2[j] = max(expected, _KEPT_CURVATURE * terms.by_theta2[j])


@compiled
def _new_direction(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    """Propose a whole Newton step, or return True if the fit has converged."""
    now = fit.scalars[0]
    now.length, now.corrections, now.rise = 1.0, 0, math.inf
    goal, remembered = (settings.tolerance + now.noise) / now.stiffness, now.remembered
    raises_negative_rate = _newton(settings, batch, fit, h, force, work)
    square = 0.0
    for j, unit in enumerate(work.room.units):
        square += ((fit.trial[j] - fit.x[j]) / unit) ** 2
    # What is merely remembered may neither end a fit nor carry it out of the trust region.
    if remembered and (now.expected_fall < goal or square > 2 * now.radius**2):
        now.remembered = 0
        raises_negative_rate = _newton(settings, batch, fit, h, force, work)
    # At a first point there is no force yet, and so no ``even``.
    return now.expected_fall < goal and not raises_negative_rate and now.evaluations > 1


@compiled
def _newton(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    now = fit.scalars[0]
    set_multiple(fit.direction, -1.0, fit.gradient)
    solve_remembering(h, work.room, now.remembered, fit.direction)
    fill(work.step, 0.0)
    fill(fit.predicted, 0.0)
    raises_negative_rate = _propose(settings, batch, fit, h, force, work)
    now.expected_fall = now.fall
    return raises_negative_rate


@compiled
def _retreat(
    settings: Settings,
    batch: Batch,
    fit: Running,
    h: Hessian,
    points: Points,
    i: int,
    work: Work,
    rise: float,
) -> None:
    """Propose something better than a trial that was ``rise`` too high."""
    now, rates, force = fit.scalars[0], points.rates[i], points.force[i]
    # Solving for the bin errors has made up for this much of the rates' surprise.
    absorbed, local = work.room.by_bin, len(h.local)
    fill(absorbed, 0.0)
    for j, b in enumerate(work.room.local_bins):
        absorbed[b] += points.local[i, j] * (fit.trial[j - local] - points.theta[i, j - local])
    # What the rates did beyond the prediction, and how much of the rise that explains.
    nonlinear, square, at_zero_rates, is_mild = fit.predicted, 0.0, 0.0, rise < 0.5 * now.rise
    for b in range(len(rates)):
        left = rates[b] - fit.rates[b] - nonlinear[b]
        nonlinear[b] = left + absorbed[b]
        force[b] = h.weight[b] * nonlinear[b]
        square += force[b] * nonlinear[b]
        at_zero_rates += now.penalty * abs(nonlinear[b]) if fit.push[b] > 0 or rates[b] < 0 else 0.0
        is_mild &= abs(left) < _MILD * max(fit.rates[b], 1.0)
    now.rise = rise
    if is_mild and now.corrections < _CORRECTIONS and 0.5 * square + at_zero_rates > 0.5 * rise:
        now.corrections += 1
        # The nuisance parameters make up for it if they can, since the valley runs along c.
        if _make_up(h, work, force, len(settings.scale)) < 0.5 * square:
            _make_up(h, work, force, 0)
    else:
        # The minimum of the parabola through the slope and the rise, within reason.
        share = now.fall / (2 * (rise + now.fall))
        now.length *= min(share, 0.5) if share > _SHORTENING else _SHORTENING
        now.corrections, now.rise = 0, math.inf
        fill(nonlinear, 0.0)
        fill(work.step, 0.0)
    _propose(settings, batch, fit, h, force, work)


@compiled
def _make_up(h: Hessian, work: Work, force: Array, held: int) -> float:
    """Set ``work.step`` to undo a weighted change of the rates, and return the χ² that it gains."""
    room = work.room
    fill(room.diagonal, 0.0)
    add_transposed(h, room.local_bins, -1.0, force, room.diagonal)
    set_multiple(work.step, 1.0, room.diagonal)
    solve(h, room, work.step, held)
    return dot(work.step, room.diagonal)


@compiled
def _propose(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    """Set the trial to x + length × direction + ``work.step``, behind the walls.

    ``fit.predicted`` comes with what the rates will do beyond the linear prediction. Returns
    whether the step mends a negative rate.
    """
    now = fit.scalars[0]
    row, size, step, least = now.row, len(fit.x), work.step, work.active_set.least
    add_multiple(step, now.length, fit.direction)
    for j in range(size):
        least[j], least[size + j] = batch.lower[row, j] - fit.x[j], fit.x[j] - batch.upper[row, j]
    for b, rate in enumerate(fit.rates):
        count, allowed = batch.data[row, b], -math.inf
        if count < NO_EVENTS:
            allowed = LEAST_RATE - rate
            allowed = min(allowed, 0.0) if rate >= 0 else now.length * allowed
        elif rate > settings.floor * count:
            allowed = (_KEPT_RATE - 1) * rate
        least[2 * size + b] = allowed - fit.predicted[b]
    project_step(h, work.room, now.remembered, work.active_set, step, fit.push)
    change, left = work.active_set.reach[2 * size :], 0.0
    for b, rate in enumerate(fit.rates):
        pull = h.weight[b] * (change[b] + fit.predicted[b])
        force[b] = fit.by_rate[b] + (pull - fit.push[b]) / now.length
        fit.push[b] = fit.push[b] / now.length if batch.data[row, b] < NO_EVENTS else 0.0
        left += max(-rate - change[b], 0.0) if batch.data[row, b] < NO_EVENTS else 0.0
    set_multiple(fit.predicted, 1.0, change)
    set_multiple(fit.pushed, 1.0, fit.gradient)
    add_transposed(h, work.room.local_bins, -1.0, fit.push, fit.pushed)
    if now.corrections == 0:
        for push in fit.push:
            now.penalty = min(max(now.penalty, 2 * push), _LARGEST_PENALTY)
        now.fall = now.penalty * (now.violation - left) - dot(fit.gradient, step)
    if now.runaway:
        bend(settings, fit.x, step)
    for j in range(size):
        fit.trial[j] = min(max(fit.x[j] + step[j], batch.lower[row, j]), batch.upper[row, j])
    return left < 0.5 * now.violation
