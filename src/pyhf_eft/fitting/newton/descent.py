"""The iteration of the minimiser: accept or reject the last step, and propose the next one.

It is a Gauss–Newton method with a trust region and a backtracking line search. See Nocedal and
Wright, *Numerical Optimization*, chapters 3, 4, 10 and 15. Points are compared by a merit function,
which is −ln L plus a penalty for negative rates in bins without events.

- If the trial point is lower, the fit moves there and takes a new Newton step.
- If it is higher because the rates are not linear along the step, the step gets a second-order
  correction, which follows a curved valley.
- Otherwise the step is shortened. That also damps the next steps, as in the method of Levenberg and
  Marquardt: the coefficients by a smaller trust radius, and the pulls by stiffer constraints.

The merit function never rises by more than rounding. A fit counts as converged when a full step
with a fresh Hessian is expected to gain less than the tolerance.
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
    MAX_REMEMBERED_RUNAWAY_STEP,
    RUNAWAY_RADIUS,
    add_logarithmic_curvature,
    drop_large_curvature,
    is_runaway,
    to_logarithmic_step,
)
from pyhf_eft.fitting.newton.state import Batch, Running, Settings, Work, running_of
from pyhf_eft.likelihood.histfactory.arrays import Points
from pyhf_eft.likelihood.histfactory.deviance import (
    LEAST_RATE,
    NO_EVENTS,
    POISSON,
    Terms,
    half_deviance,
)
from pyhf_eft.polynomial import Array

#: A step is accepted if it gains this share of what its slope predicts. This is Armijo's rule, with
#: the value that Nocedal and Wright recommend.
_ARMIJO_SHARE = 1e-4
#: The most second-order corrections of one step. Each must halve the excess, and costs an
#: evaluation, so after a few a shorter step is the cheaper way.
_MAX_CORRECTIONS = 3
#: A step is not corrected if a rate misses its linear prediction by more than this share of itself.
#: The correction assumes that the weight of each bin stays about the same.
_MAX_NONLINEAR_SHARE = 0.7
#: One rejection shortens a step by no more than this factor. The parabola that suggests the new
#: length is unreliable after a very large rise.
_MIN_SHORTENING_FACTOR = 0.25
#: A fit gives up when its step has been shortened to this share, where rounding takes over.
_MIN_STEP_LENGTH = 1e-12
#: The first trust radius of the coefficients. Its unit is the size of each, or its scale if that is
#: larger, so a radius of 2 lets a coefficient change its sign in one step.
_FIRST_RADIUS = 2.0
#: The smallest trust radius. Without one, a fit that runs off to infinity would take ever smaller
#: steps, and seem to converge while doubling c still gains.
_MIN_RADIUS = 0.05
#: The largest trust radius. A step can then multiply a square term by about a hundred.
_MAX_RADIUS = 8.0
#: The largest factor on the curvature of the constraints. The pulls then move by a thousandth of
#: their widths or less, so a larger one would change nothing.
_MAX_STIFFNESS = 1e6
#: One step leaves a bin with events at least this share of its rate. The quadratic model does not
#: know that −ln L diverges at a rate of 0.
_MIN_RATE_SHARE = 0.1
#: The curvature of the rates may cancel that of a constraint down to this share. The Hessian then
#: stays positive, and a step in that parameter is at most ten times as long as without it.
_MIN_CURVATURE_SHARE = 0.1
#: The least curvature of any parameter, such as a free normalisation that has no effect. It makes
#: the Hessian invertible, and is far below that of any parameter which the data constrain.
_MIN_CURVATURE = 1e-7
#: In the first step, a smaller rate gets the Fisher weight of this one. A weight of 1/rate would
#: freeze every parameter that acts on a nearly empty bin.
_MIN_FISHER_RATE = 1e-2
#: A step updates the L-BFGS memory only if it expects to gain less than this. Such a step is about
#: one standard deviation long, and over longer ones the curvature changes.
_MAX_FALL_TO_REMEMBER = 1.0
#: The first penalty for each unit of negative rate. −ln L gains 1 for each unit in a bin without
#: events, so the penalty must be above 1.
_FIRST_PENALTY = 2.0
#: The penalty grows with the Lagrange multipliers, up to this. Beyond it, rounding errors in the
#: rates would decide between points.
_MAX_PENALTY = 1e9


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
    """Give each running fit its next trial point, and start new fits in place of finished ones.

    The caller evaluates ``points`` between calls. The result is the number of running fits, and
    ``busy`` lists their slots.
    """
    count, size = 0, len(settings.scale)
    shared = by_reference(settings), by_reference(batch), by_reference(points), by_reference(work)
    for i in range(len(busy)):
        fit, h = by_reference(running_of(running, i)), by_reference(hessian_of(hessians, i))
        now = fit.scalars[0]
        if now.row >= 0 and not _accept_or_reject(
            shared[0], shared[1], fit, h, shared[2], i, shared[3]
        ):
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
    """Load the next row of the batch into a free slot."""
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
    fill(fit.rate_multipliers, 0.0)
    fill(force, 0.0)


@compiled
def _accept_or_reject(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, points: Points, i: int, work: Work
) -> bool:
    """Act on the trial point that was just evaluated. Return False once the fit has ended."""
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
    if now.evaluations == 1 or rise <= now.noise - _ARMIJO_SHARE * max(now.fall, 0.0):
        now.value, now.violation, now.noise = value, violation, noise
        now.least = -1.0 if violation > 0 else least
        batch.deviance[row], batch.least[row] = 2 * value, now.least
        if not (math.isfinite(value) and _accept(settings, batch, fit, h, points, i, work)):
            return False
        converged = _new_direction(settings, batch, fit, h, points.force[i], work)
    else:
        batch.rejected_steps[row] += 1
        _reject(settings, batch, fit, h, points, i, work, rise)
        # Rounding can keep a fit just short of the tolerance.
        stuck = now.length < 1e-4 and now.violation == 0
        converged = stuck and now.expected_fall * now.stiffness < 100 * (
            settings.tolerance + now.noise
        )
    batch.converged[row] = converged
    return (
        not converged
        and now.length > _MIN_STEP_LENGTH
        and now.evaluations < settings.max_evaluations
    )


@compiled
def _accept(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, points: Points, i: int, work: Work
) -> bool:
    """Move the fit to the trial point and factorise the Hessian there. False if that fails."""
    now = fit.scalars[0]
    row, size, room, terms = now.row, len(settings.scale), work.room, work.terms
    columns, count = points.jacobian.shape[2], points.m.shape[1]
    # The evaluation has replaced the Monte Carlo parameters by their best values.
    set_multiple(fit.trial[size:], 1.0, points.theta[i])
    set_multiple(work.step, 1.0, fit.trial)
    add_multiple(work.step, -1.0, fit.x)
    set_multiple(fit.x, 1.0, fit.trial)
    set_multiple(batch.x[row], 1.0, fit.x)
    set_multiple(batch.even[row], 1.0, points.even[i, count:])
    set_multiple(fit.rates, 1.0, points.rates[i])
    set_multiple(fit.by_rate, 1.0, terms.by_rate)
    set_multiple(h.weight, 1.0, terms.by_rate2)
    if now.evaluations == 1:
        _use_fisher_curvature(settings, fit, h, terms)
    set_multiple(h.local, 1.0, points.local[i])
    evaluate(work.basis, fit.x[:size], points.m[i])
    in_coefficients(work.basis, points.jacobian[i], h.jacobian)

    gradient, lagrangian_gradient = fit.gradient, batch.gradient[row]
    fill(gradient[:size], 0.0)
    set_multiple(gradient[size:], 1.0, terms.by_theta)
    add_transposed(h, room.local_bins, 1.0, fit.by_rate, gradient)
    set_multiple(lagrangian_gradient, 1.0, gradient)
    add_transposed(h, room.local_bins, -1.0, fit.rate_multipliers, lagrangian_gradient)
    # The L-BFGS correction would cancel the damping, so steps are remembered only while there is
    # none.
    local = now.expected_fall < _MAX_FALL_TO_REMEMBER and now.stiffness == 1
    for j in range(len(fit.x)):
        at_top, at_bottom = fit.x[j] >= batch.upper[row, j], fit.x[j] <= batch.lower[row, j]
        free = (
            0.0
            if (at_top and lagrangian_gradient[j] <= 0)
            or (at_bottom and lagrangian_gradient[j] >= 0)
            else 1.0
        )
        local &= free == fit.free[j]
        fit.free[j] = free
    now.remembered = (
        remember(h.pairs, now.remembered, work.step, fit.lagrangian_gradient, lagrangian_gradient)
        if local
        else 0
    )

    taken = 0.0
    for j in range(size):
        taken += (work.step[j] / max(settings.scale[j], abs(fit.x[j]))) ** 2
    if now.length == 1:
        now.radius = min(2 * now.radius, _MAX_RADIUS) if now.evaluations > 1 else now.radius
        now.stiffness = max(now.stiffness / 2, 1.0)
    else:
        now.radius = max(math.sqrt(taken), _MIN_RADIUS)
        now.stiffness = min(now.stiffness / now.length, _MAX_STIFFNESS)
    # The slopes in the rates that the last step predicted are nearer to their final values than
    # those here.
    force = points.force[i] if now.evaluations > 1 else fit.by_rate
    curvature(work.basis, points.jacobian[i], force, room.block)
    now.runaway = is_runaway(settings, fit.x, fit.free)
    if now.runaway:
        now.radius = min(now.radius, RUNAWAY_RADIUS)
        now.remembered = now.remembered if taken < MAX_REMEMBERED_RUNAWAY_STEP**2 else 0
        drop_large_curvature(settings, fit.x, room.block)
    for j in range(size):
        room.units[j] = max(settings.scale[j], abs(fit.x[j]))
        room.diagonal[j] = 0.0
    for j in range(len(terms.by_theta2)):
        prior, own = terms.by_theta2[j], points.bend[i, count + j] if count + j < columns else 0.0
        least = _MIN_CURVATURE / max(fit.x[size + j] ** 2, 1.0)
        damping = (now.stiffness - 1) * prior if count + j < columns else 0.0
        room.diagonal[size + j] = max(prior + own, _MIN_CURVATURE_SHARE * prior, least) + damping
    if now.runaway:
        add_logarithmic_curvature(settings, fit.x, terms.by_theta, room.diagonal)
    return factorise(h, room, fit.free, fit.gradient, now.radius)


@compiled
def _use_fisher_curvature(settings: Settings, fit: Running, h: Hessian, terms: Terms) -> None:
    """Use the expected curvature 1/rate, with which a first step takes each rate to its count."""
    for b, rate in enumerate(fit.rates):
        h.weight[b] = max(1 / max(rate, _MIN_FISHER_RATE), _MIN_CURVATURE_SHARE * h.weight[b])
    for j, theta in enumerate(fit.x[len(settings.scale) :]):
        if settings.constraints.kind[j] == POISSON:
            expected = settings.constraints.size[j] / max(theta, _MIN_FISHER_RATE)
            terms.by_theta2[j] = max(expected, _MIN_CURVATURE_SHARE * terms.by_theta2[j])


@compiled
def _new_direction(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    """Propose a whole Newton step, or return True if the fit has converged."""
    now = fit.scalars[0]
    now.length, now.corrections, now.rise = 1.0, 0, math.inf
    goal, remembered = (settings.tolerance + now.noise) / now.stiffness, now.remembered
    raises_negative_rate = _propose_newton_step(settings, batch, fit, h, force, work)
    square = 0.0
    for j, unit in enumerate(work.room.units):
        square += ((fit.trial[j] - fit.x[j]) / unit) ** 2
    # A step with the L-BFGS correction may neither end a fit nor leave the trust region.
    if remembered and (now.expected_fall < goal or square > 2 * now.radius**2):
        now.remembered = 0
        raises_negative_rate = _propose_newton_step(settings, batch, fit, h, force, work)
    # A fit cannot end at its first point, since ``Minima.even`` needs the slopes from an earlier
    # one.
    return now.expected_fall < goal and not raises_negative_rate and now.evaluations > 1


@compiled
def _propose_newton_step(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    """Solve for the Newton direction, and propose the whole step along it; see ``_propose``."""
    now = fit.scalars[0]
    set_multiple(fit.direction, -1.0, fit.gradient)
    solve_remembering(h, work.room, now.remembered, fit.direction)
    fill(work.step, 0.0)
    fill(fit.predicted, 0.0)
    raises_negative_rate = _propose(settings, batch, fit, h, force, work)
    now.expected_fall = now.fall
    return raises_negative_rate


@compiled
def _reject(
    settings: Settings,
    batch: Batch,
    fit: Running,
    h: Hessian,
    points: Points,
    i: int,
    work: Work,
    rise: float,
) -> None:
    """Propose a corrected or a shorter step, after a trial point that was ``rise`` too high."""
    now, rates, force = fit.scalars[0], points.rates[i], points.force[i]
    # This much of the non-linear change of the rates was absorbed by the Monte Carlo parameters.
    absorbed, local = work.room.by_bin, len(h.local)
    fill(absorbed, 0.0)
    for j, b in enumerate(work.room.local_bins):
        absorbed[b] += points.local[i, j] * (fit.trial[j - local] - points.theta[i, j - local])
    # Find the change of the rates beyond the linear prediction, and how much of the rise it
    # explains.
    nonlinear, square, at_zero_rates, is_mild = fit.predicted, 0.0, 0.0, rise < 0.5 * now.rise
    for b in range(len(rates)):
        left = rates[b] - fit.rates[b] - nonlinear[b]
        nonlinear[b] = left + absorbed[b]
        force[b] = h.weight[b] * nonlinear[b]
        square += force[b] * nonlinear[b]
        at_zero_rates += (
            now.penalty * abs(nonlinear[b]) if fit.rate_multipliers[b] > 0 or rates[b] < 0 else 0.0
        )
        is_mild &= abs(left) < _MAX_NONLINEAR_SHARE * max(fit.rates[b], 1.0)
    now.rise = rise
    if is_mild and now.corrections < _MAX_CORRECTIONS and 0.5 * square + at_zero_rates > 0.5 * rise:
        now.corrections += 1
        # The nuisance parameters alone correct the step if they can, since the valley runs along c.
        if _correct_step(h, work, force, len(settings.scale)) < 0.5 * square:
            _correct_step(h, work, force, 0)
    else:
        # The new length is at the minimum of the parabola that has the known slope and rise.
        share = now.fall / (2 * (rise + now.fall))
        now.length *= min(share, 0.5) if share > _MIN_SHORTENING_FACTOR else _MIN_SHORTENING_FACTOR
        now.corrections, now.rise = 0, math.inf
        fill(nonlinear, 0.0)
        fill(work.step, 0.0)
    _propose(settings, batch, fit, h, force, work)


@compiled
def _correct_step(h: Hessian, work: Work, force: Array, held: int) -> float:
    """Set ``work.step`` to cancel a weighted change of the rates, and return the χ² that it gains.

    The first ``held`` coefficients do not move.
    """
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
    """Set the trial point to x + length × direction + ``work.step``, within the inequalities.

    On entry, ``fit.predicted`` holds the expected non-linear change of the rates. The result says
    whether the step removes at least half of the negative rates.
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
            allowed = (_MIN_RATE_SHARE - 1) * rate
        least[2 * size + b] = allowed - fit.predicted[b]
    project_step(h, work.room, now.remembered, work.active_set, step, fit.rate_multipliers)
    change, left = work.active_set.reach[2 * size :], 0.0
    for b, rate in enumerate(fit.rates):
        pull = h.weight[b] * (change[b] + fit.predicted[b])
        force[b] = fit.by_rate[b] + (pull - fit.rate_multipliers[b]) / now.length
        fit.rate_multipliers[b] = (
            fit.rate_multipliers[b] / now.length if batch.data[row, b] < NO_EVENTS else 0.0
        )
        left += max(-rate - change[b], 0.0) if batch.data[row, b] < NO_EVENTS else 0.0
    set_multiple(fit.predicted, 1.0, change)
    set_multiple(fit.lagrangian_gradient, 1.0, fit.gradient)
    add_transposed(h, work.room.local_bins, -1.0, fit.rate_multipliers, fit.lagrangian_gradient)
    if now.corrections == 0:
        for rate_multipliers in fit.rate_multipliers:
            now.penalty = min(max(now.penalty, 2 * rate_multipliers), _MAX_PENALTY)
        now.fall = now.penalty * (now.violation - left) - dot(fit.gradient, step)
    if now.runaway:
        to_logarithmic_step(settings, fit.x, step)
    for j in range(size):
        fit.trial[j] = min(max(fit.x[j] + step[j], batch.lower[row, j]), batch.upper[row, j])
    return left < 0.5 * now.violation
