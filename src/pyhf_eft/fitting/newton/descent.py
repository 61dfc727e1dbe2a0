"""The iteration of the minimiser: accept or reject the last step, and have the next one proposed.

It is a Gauss–Newton method with a trust region and a backtracking line search. See Nocedal and
Wright, *Numerical Optimization*, chapters 3, 4, 10 and 15. Points are compared by a merit function,
which is −ln L plus a penalty for negative rates in bins without events. It never rises by more than
rounding.

If the trial point is lower, the fit moves there and factorises the Hessian for a new step. If not,
``steps`` corrects or shortens the step. A shortened step also damps the next ones, as in the method
of Levenberg and Marquardt: the coefficients by a smaller trust radius, and the pulls by multiplying
the curvature of their constraints by a *stiffness*.

A fit has converged when a full, undamped step is expected to gain less than the tolerance. It also
counts as converged if it is near that, and rounding keeps even a tiny step from gaining.

In this package, ``force`` is the slope of −ln L in each bin's rate, as predicted at the end of the
step. It weights the second derivatives of the rates in the Hessian.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.algebra import add_multiple, fill, set_multiple
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.kernels import kernel
from pyhf_eft.compiled.lanes import WIDTH, absolute, add_up, maximum, read, spread, where, write
from pyhf_eft.compiled.references import by_reference
from pyhf_eft.fitting.newton.basis import (
    add_wall_derivatives,
    curvature,
    evaluate,
    in_coefficients,
    wall_penalty,
)
from pyhf_eft.fitting.newton.hessian import (
    Hessian,
    add_transposed,
    factorise,
    hessian_of,
)
from pyhf_eft.fitting.newton.memory import remember
from pyhf_eft.fitting.newton.runaway import (
    RUNAWAY_RADIUS,
    add_logarithmic_curvature,
    drop_large_curvature,
    is_runaway,
)
from pyhf_eft.fitting.newton.sparse_block import ITERATING
from pyhf_eft.fitting.newton.state import Batch, Running, Settings, Work, running_of
from pyhf_eft.fitting.newton.steps import propose_after_rejection, propose_full_step
from pyhf_eft.likelihood.histfactory.arrays import Points
from pyhf_eft.likelihood.histfactory.deviance import (
    NO_EVENTS,
    POISSON,
    Terms,
    half_deviance,
)
from pyhf_eft.polynomial import Array

#: A step is accepted if it gains this share of what its slope predicts. This is Armijo's rule, with
#: the value that Nocedal and Wright recommend.
_ARMIJO_SHARE = 1e-4
#: A fit gives up when its step has been shortened to this share, where rounding takes over.
_MIN_STEP_LENGTH = 1e-12
#: A fit has stalled if a step that is shortened to this share still does not gain. On a smooth
#: function, only rounding can cause that.
_STALLED_STEP_LENGTH = 1e-4
#: A stalled fit counts as converged if it expects to gain less than this many times the tolerance.
#: For the data, that is still below the resolution of q.
_STALLED_TOLERANCE_FACTOR = 100
#: The first trust radius of the coefficients. Its unit is the size of each, or its scale if that is
#: larger, so a radius of 2 lets a coefficient change its sign in one step.
_FIRST_RADIUS = 2.0
#: The smallest trust radius. Without one, a fit that runs off to infinity would take ever smaller
#: steps, and seem to converge while doubling c still gains.
_MIN_RADIUS = 0.05
#: The largest trust radius. A step can then multiply a square term by about a hundred.
_MAX_RADIUS = 8.0
#: The largest stiffness. The pulls are then as good as fixed, and each full step halves the
#: stiffness, so a larger one would only take longer to fade.
_MAX_STIFFNESS = 1e6
#: The curvature of the rates may cancel that of a constraint down to this share. The Hessian then
#: stays positive, and a step in that parameter is at most ten times as long as without it.
_MIN_CURVATURE_SHARE = 0.1
#: The least curvature of a nuisance parameter, relative to its size if that is above 1. It makes
#: the Hessian invertible if a free normalisation has no effect, and is far below any real
#: curvature.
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
            now.at_walls = wall_penalty(shared[3].basis)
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
    value, least_ratio = half_deviance(
        settings.constraints, rates, points.theta[i], data, settings.floor, work.terms
    )
    value += now.at_walls
    # ``violation`` sums the negative rates, and ``noise`` estimates the rounding error of −ln L.
    violation, noise = 0.0, 1e-13 * (1 + abs(value))
    for b in range(len(rates)):
        noise += settings.precision * abs(work.terms.by_rate[b] * rates[b])
        if data[b] < NO_EVENTS:
            violation += max(-rates[b], 0.0)
    now.evaluations += 1
    rise = value - now.value + now.penalty * (violation - now.violation)
    if now.evaluations == 1 or rise <= now.noise - _ARMIJO_SHARE * max(now.fall, 0.0):
        now.value, now.violation, now.noise = value, violation, noise
        # This is the least ratio of a rate to its count, or −1 if any rate is negative.
        now.least = -1.0 if violation > 0 else least_ratio
        batch.deviance[row], batch.least[row] = 2 * value, now.least
        if not (math.isfinite(value) and _accept(settings, batch, fit, h, points, i, work)):
            return False
        converged = propose_full_step(settings, batch, fit, h, points.force[i], work)
    else:
        batch.rejected_steps[row] += 1
        propose_after_rejection(settings, batch, fit, h, points, i, work, rise)
        has_stalled = now.length < _STALLED_STEP_LENGTH and now.violation == 0
        goal = _STALLED_TOLERANCE_FACTOR * (settings.tolerance + now.noise)
        converged = has_stalled and now.expected_fall * now.stiffness < goal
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
    row, size, scratch, terms = now.row, len(settings.scale), work.scratch, work.terms
    count = points.m.shape[1]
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
        h.sparse.state[0] = ITERATING
    set_multiple(h.local, 1.0, points.local[i])
    evaluate(work.basis, fit.x[:size], points.m[i])
    in_coefficients(work.basis, points.jacobian[i], h.jacobian)

    gradient, lagrangian_gradient = fit.gradient, batch.gradient[row]
    fill(gradient[:size], 0.0)
    set_multiple(gradient[size:], 1.0, terms.by_theta)
    add_transposed(h, scratch, 1.0, fit.by_rate, gradient)
    # The slopes in the rates that the last step predicted are nearer to their final values than
    # those here.
    force = points.force[i] if now.evaluations > 1 else fit.by_rate
    curvature(work.basis, points.jacobian[i], force, scratch.block)
    add_wall_derivatives(work.basis, gradient, scratch.block)
    set_multiple(lagrangian_gradient, 1.0, gradient)
    add_transposed(h, scratch, -1.0, fit.rate_multipliers, lagrangian_gradient)
    # The L-BFGS correction would cancel the damping, so steps are remembered only while there is
    # none.
    is_remembered = now.expected_fall < _MAX_FALL_TO_REMEMBER and now.stiffness == 1
    is_remembered &= not _update_free(fit, batch.lower[row], batch.upper[row], lagrangian_gradient)
    now.remembered = (
        remember(h.pairs, now.remembered, work.step, fit.lagrangian_gradient, lagrangian_gradient)
        if is_remembered
        else 0
    )

    # A full step relaxes the damping, and a shortened one tightens it. ``taken`` is the squared
    # length of the step in the coefficients.
    taken = 0.0
    for j in range(size):
        taken += (work.step[j] / max(settings.scale[j], abs(fit.x[j]))) ** 2
    if now.length == 1:
        now.radius = min(2 * now.radius, _MAX_RADIUS) if now.evaluations > 1 else now.radius
        now.stiffness = max(now.stiffness / 2, 1.0)
    else:
        now.radius = max(math.sqrt(taken), _MIN_RADIUS)
        now.stiffness = min(now.stiffness / now.length, _MAX_STIFFNESS)
    now.runaway = is_runaway(settings, fit.x, fit.free)
    if now.runaway:
        now.radius = min(now.radius, RUNAWAY_RADIUS)
        drop_large_curvature(settings, fit.x, scratch.block)
    for j in range(size):
        scratch.units[j] = max(settings.scale[j], abs(fit.x[j]))
        scratch.diagonal[j] = 0.0
    bend = points.bend[i, count:]
    _nuisance_curvature(fit.x[size:], terms.by_theta2, bend, now.stiffness, scratch.diagonal[size:])
    if now.runaway:
        add_logarithmic_curvature(settings, fit.x, terms.by_theta, scratch.diagonal)
    return factorise(h, scratch, fit.free, fit.gradient, now.radius)


@compiled
def _update_free(fit: Running, lower: Array, upper: Array, gradient: Array) -> bool:
    """Hold each parameter that the gradient pushes against its bound. Say whether any changed."""
    size, changes = len(lower), spread(0.0)
    for j in range(0, size, WIDTH):
        x, slope = read(fit.x, j, size), read(gradient, j, size)
        at_top = (x >= read(upper, j, size)) & (slope <= 0.0)
        at_bottom = (x <= read(lower, j, size)) & (slope >= 0.0)
        free = where(at_top | at_bottom, 0.0, 1.0)
        changes += absolute(free - read(fit.free, j, size))
        write(fit.free, j, size, free)
    return bool(add_up(changes) > 0)


@compiled
def _nuisance_curvature(
    theta: Array, priors: Array, bend: Array, stiffness: float, diagonal: Array
) -> None:
    """Set the curvature in each θ, which is that of its constraint plus that of the rates.

    ``bend`` is the part of the rates. Only shared parameters have one, and only they are damped.
    """
    size, shared = len(theta), len(bend)
    for j in range(0, size, WIDTH):
        prior, value = read(priors, j, size), read(theta, j, size)
        least = maximum(_MIN_CURVATURE_SHARE * prior, _MIN_CURVATURE / maximum(value * value, 1.0))
        write(diagonal, j, size, maximum(prior + read(bend, j, shared), least))
    add_multiple(diagonal, stiffness - 1, priors[:shared])


@compiled
def _use_fisher_curvature(settings: Settings, fit: Running, h: Hessian, terms: Terms) -> None:
    """Use the expected curvature 1/rate, with which a first step takes each rate to its count."""
    for b, rate in enumerate(fit.rates):
        h.weight[b] = 1 / max(rate, _MIN_FISHER_RATE)
    for j, theta in enumerate(fit.x[len(settings.scale) :]):
        if settings.constraints.kind[j] == POISSON:
            terms.by_theta2[j] = settings.constraints.size[j] / max(theta, _MIN_FISHER_RATE)
