"""Propose the next trial point of a fit: a full Newton step, or a mended one after a rejection.

If a trial point was too high because the rates are not linear along the step, the step gets a
second-order correction, which follows a curved valley (Nocedal and Wright, *Numerical
Optimization*, section 15.6). Otherwise it is shortened by backtracking. Every trial point is within
the bounds, and its linearised rates are not negative unless they were so before.
"""

from __future__ import annotations

import math

from pyhf_eft.compiled.algebra import add_multiple, dot, fill, set_multiple
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import WIDTH, maximum, minimum, read, write
from pyhf_eft.fitting.newton.active_set import project_step
from pyhf_eft.fitting.newton.hessian import (
    Hessian,
    add_transposed,
    solve,
    sum_by_bin,
)
from pyhf_eft.fitting.newton.memory import solve_remembering
from pyhf_eft.fitting.newton.runaway import (
    to_logarithmic_step,
)
from pyhf_eft.fitting.newton.state import Batch, Running, Settings, Work
from pyhf_eft.likelihood.histfactory.arrays import Points
from pyhf_eft.likelihood.histfactory.deviance import (
    LEAST_RATE,
    NO_EVENTS,
)
from pyhf_eft.polynomial import Array

#: The most second-order corrections of one step. Each must halve the excess, and costs an
#: evaluation, so after a few a shorter step is the cheaper way.
_MAX_CORRECTIONS = 3
#: A step is not corrected if a rate misses its linear prediction by more than this share of itself,
#: or of one event if it is smaller. The correction is linear, and fails after a larger miss.
#: Without this limit, a fifth of the toys missed their best fit in a test where a pull cancels a
#: large term.
_MAX_NONLINEAR_SHARE = 0.7
#: One rejection shortens a step by no more than this factor. The parabola that suggests the new
#: length is unreliable after a very large rise.
_MIN_SHORTENING_FACTOR = 0.25
#: One step leaves a bin with events at least this share of its rate. The quadratic model does not
#: know that −ln L diverges at a rate of 0.
_MIN_RATE_SHARE = 0.1
#: The penalty grows with the Lagrange multipliers, up to this. Beyond it, rounding errors in the
#: rates would decide between points.
_MAX_PENALTY = 1e9


@compiled
def propose_full_step(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    """Propose a whole Newton step, or return True if the fit has converged."""
    now = fit.scalars[0]
    now.length, now.corrections, now.rise = 1.0, 0, math.inf
    # Stiff constraints shorten the step and its gain, so the tolerance shrinks with them.
    goal, remembered = (settings.tolerance + now.noise) / now.stiffness, now.remembered
    halves_violation = _propose_newton_step(settings, batch, fit, h, force, work)
    square = 0.0
    for j, unit in enumerate(work.scratch.units):
        square += ((fit.trial[j] - fit.x[j]) / unit) ** 2
    # A step with the L-BFGS correction may neither end a fit nor leave the trust region.
    if remembered and (now.expected_fall < goal or square > 2 * now.radius**2):
        now.remembered = 0
        halves_violation = _propose_newton_step(settings, batch, fit, h, force, work)
    # A fit cannot end at its first point, since ``Minima.even`` needs the slopes from an earlier
    # one.
    return now.expected_fall < goal and not halves_violation and now.evaluations > 1


@compiled
def _propose_newton_step(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    """Solve for the Newton direction, and propose the whole step along it; see ``_propose``."""
    now = fit.scalars[0]
    set_multiple(fit.direction, -1.0, fit.gradient)
    solve_remembering(h, work.scratch, now.remembered, fit.direction)
    fill(work.step, 0.0)
    fill(fit.predicted, 0.0)
    halves_violation = _propose(settings, batch, fit, h, force, work)
    now.expected_fall = now.fall
    return halves_violation


@compiled
def propose_after_rejection(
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
    absorbed, moves, theta = work.scratch.by_bin, work.scratch.by_parameter, points.theta[i]
    set_multiple(moves, 1.0, fit.trial[len(fit.trial) - len(h.local) :])
    add_multiple(moves, -1.0, theta[len(theta) - len(h.local) :])
    sum_by_bin(work.scratch, points.local[i], moves, absorbed)
    # Replace the linear change of the rates in ``fit.predicted`` by the non-linear rest, and sum
    # how much of the rise that explains. Until the next proposal, ``force`` holds that rest times
    # the weight of its bin.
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
    scratch = work.scratch
    # The diagonal is not needed once H is factorised, so it holds the right-hand side.
    fill(scratch.diagonal, 0.0)
    add_transposed(h, scratch, -1.0, force, scratch.diagonal)
    set_multiple(work.step, 1.0, scratch.diagonal)
    solve(h, scratch, work.step, held)
    return dot(work.step, scratch.diagonal)


@compiled
def _propose(
    settings: Settings, batch: Batch, fit: Running, h: Hessian, force: Array, work: Work
) -> bool:
    """Set the trial point to x + length × direction + ``work.step``, within the inequalities.

    On entry, ``fit.predicted`` holds the expected non-linear change of the rates. On return it
    holds their linear change. The result says whether the step removes at least half of the
    negative rates.
    """
    now = fit.scalars[0]
    row, size, step, least = now.row, len(fit.x), work.step, work.active_set.least
    add_multiple(step, now.length, fit.direction)
    # The inequalities are the lower bounds of all parameters, their upper bounds, and the rates.
    x, trial, lower, upper = fit.x, fit.trial, batch.lower[row], batch.upper[row]
    for j in range(0, size, WIDTH):
        write(least, j, size, read(lower, j, size) - read(x, j, size))
        write(least[size:], j, size, read(x, j, size) - read(upper, j, size))
    for b, rate in enumerate(fit.rates):
        # ``allowed`` is the least change of the rate. Below the floor, any change will do.
        count, allowed = batch.data[row, b], -math.inf
        if count < NO_EVENTS:
            # A valid rate may fall to 0, and a negative one must rise in step with the length.
            allowed = LEAST_RATE - rate
            allowed = min(allowed, 0.0) if rate >= 0 else now.length * allowed
        elif rate > settings.floor * count:
            allowed = (_MIN_RATE_SHARE - 1) * rate
        least[2 * size + b] = allowed - fit.predicted[b]
    project_step(h, work.scratch, now.remembered, work.active_set, step, fit.rate_multipliers)
    change, left = work.active_set.reach[2 * size :], 0.0
    for b, rate in enumerate(fit.rates):
        # Dividing by the length extrapolates the slopes and multipliers to a full step.
        slope_change = h.weight[b] * (change[b] + fit.predicted[b])
        force[b] = fit.by_rate[b] + (slope_change - fit.rate_multipliers[b]) / now.length
        fit.rate_multipliers[b] = (
            fit.rate_multipliers[b] / now.length if batch.data[row, b] < NO_EVENTS else 0.0
        )
        left += max(-rate - change[b], 0.0) if batch.data[row, b] < NO_EVENTS else 0.0
    set_multiple(fit.predicted, 1.0, change)
    set_multiple(fit.lagrangian_gradient, 1.0, fit.gradient)
    add_transposed(h, work.scratch, -1.0, fit.rate_multipliers, fit.lagrangian_gradient)
    if now.corrections == 0:
        # The merit function has its minimum at the solution if the penalty exceeds all multipliers.
        for multiplier in fit.rate_multipliers:
            now.penalty = min(max(now.penalty, 2 * multiplier), _MAX_PENALTY)
        now.fall = now.penalty * (now.violation - left) - dot(fit.gradient, step)
    if now.runaway:
        to_logarithmic_step(settings, fit.x, step)
    for j in range(0, size, WIDTH):
        moved = maximum(read(x, j, size) + read(step, j, size), read(lower, j, size))
        write(trial, j, size, minimum(moved, read(upper, j, size)))
    return left < 0.5 * now.violation
