"""Keep a Newton step within the bounds of the parameters, and the yields non-negative.

The bounds and the linearised yields are linear inequalities on the step. The step is moved to the
nearest one that satisfies them, in the metric of the Hessian. That is the minimum of the quadratic
model of −ln L under the inequalities.

This is a dual active-set method (Goldfarb and Idnani, Math. Program. 27 (1983) 1). It adds the
violated inequalities one at a time, and each costs one solve with the Hessian. Their Lagrange
multipliers come from the non-negative least squares of Lawson and Hanson, *Solving Least Squares
Problems*, chapter 23. The result is exact unless more than ``_MAX_ACTIVE`` inequalities have to be
added.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.algebra import add_multiple, dot, fill, set_multiple
from pyhf_eft.compiled.cholesky import cholesky, empty_matrix, solve_lower, solve_upper
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import WIDTH, any_lane, read
from pyhf_eft.fitting.newton.hessian import Hessian, SolverScratch, add_row, times_jacobian
from pyhf_eft.fitting.newton.memory import solve_remembering
from pyhf_eft.polynomial import Array

#: The most inequalities that one step takes into account, which sets the size of the working
#: memory. Any further bounds just clip the step, and any further inequalities on the rates are
#: ignored.
_MAX_ACTIVE = 40
#: The relative ridge that keeps the multipliers finite where two inequalities are parallel. It is a
#: few hundred rounding errors.
_RIDGE = 1e-13


class ActiveSet(NamedTuple):
    """The inequalities on a step, and the working memory to satisfy them.

    Inequality i reads normal · step ≥ ``least[i]``. The lower bounds of all parameters come first,
    then the upper bounds, and then the rate of each bin.
    """

    least: Array
    #: normal · step for each inequality. Its last part is the predicted change of the rates.
    reach: Array
    is_added: Array
    #: For each inequality that was added: its index, H⁻¹ normal, the amount by which the
    #: unconstrained step violates it, and its Lagrange multiplier.
    added: Array
    responses: Array
    shortfalls: Array
    multipliers: Array
    #: ``couplings`` is normalᵀ H⁻¹ normal between the added inequalities. ``binding`` lists those
    #: with a positive multiplier, and ``factor`` is the Cholesky factor of their couplings.
    couplings: Array
    binding: Array
    factor: Array
    solution: Array
    wanted: Array

    @classmethod
    def empty(cls, parameters: int, bins: int) -> ActiveSet:
        """Allocate the working memory, which all fits of a batch share."""
        count, most = 2 * parameters + bins, _MAX_ACTIVE
        return cls(
            least=np.zeros(count),
            reach=np.zeros(count),
            is_added=np.zeros(count, dtype=bool),
            added=np.zeros(most, dtype=np.int64),
            responses=np.empty((most, parameters)),
            shortfalls=np.zeros(most),
            multipliers=np.zeros(most),
            couplings=np.zeros((most, most)),
            binding=np.zeros(most, dtype=np.int64),
            factor=empty_matrix(most, most),
            solution=np.zeros(most),
            wanted=np.zeros(parameters),
        )


@compiled
def project_step(
    h: Hessian,
    scratch: SolverScratch,
    remembered: int,
    active_set: ActiveSet,
    step: Array,
    rate_multipliers: Array,
) -> None:
    """Change the step in place so that it satisfies the inequalities.

    ``rate_multipliers`` receives the Lagrange multiplier of each bin's rate.
    """
    size, count = len(step), 0
    set_multiple(active_set.wanted, 1.0, step)
    fill(rate_multipliers, 0.0)
    is_added = active_set.is_added
    for i in range(len(is_added)):
        is_added[i] = False
    while True:
        set_multiple(active_set.reach, 1.0, step)
        set_multiple(active_set.reach[size:], -1.0, step)
        times_jacobian(h, scratch, step, active_set.reach[2 * size :])
        inequality = _first_violated(active_set)
        if inequality < 0 or count == len(active_set.added):
            break
        is_added[inequality] = True
        if _add_inequality(h, scratch, remembered, active_set, inequality, count):
            count += 1
            _solve_multipliers(active_set, count)
            set_multiple(step, 1.0, active_set.wanted)
            for k in range(count):
                add_multiple(step, active_set.multipliers[k], active_set.responses[k])
    for k in range(count):
        inequality = active_set.added[k]
        if inequality >= 2 * size:
            rate_multipliers[inequality - 2 * size] = active_set.multipliers[k]
        elif active_set.multipliers[k] > 0:
            # Overshoot the bound, so that clipping puts the parameter exactly on it.
            step[inequality % size] = (
                (1 + 1e-9) * active_set.least[inequality] * (1.0 if inequality < size else -1.0)
            )


@compiled
def _first_violated(active_set: ActiveSet) -> int:
    """The inequality, not added yet, that the step violates soonest on its way, or else −1."""
    reach, least, first, earliest = active_set.reach, active_set.least, -1, 2.0
    count = len(least)
    for start in range(0, count, WIDTH):
        if not any_lane(read(reach, start, count) < read(least, start, count)):
            continue
        for i in range(start, min(start + WIDTH, count)):
            if reach[i] < least[i] and not active_set.is_added[i]:
                share = least[i] / reach[i] if least[i] < 0 else 0.0
                if share < earliest:
                    first, earliest = i, share
    return first


@compiled
def _add_inequality(
    h: Hessian,
    scratch: SolverScratch,
    remembered: int,
    active_set: ActiveSet,
    inequality: int,
    count: int,
) -> bool:
    """Add an inequality to the set. Return False if no free parameter can change it."""
    size, response = len(active_set.wanted), active_set.responses[count]
    fill(response, 0.0)
    if inequality < 2 * size:
        response[inequality % size] = 1.0 if inequality < size else -1.0
    else:
        add_row(h, scratch, inequality - 2 * size, response)
    # The diagonal is not needed once H is factorised, so its memory is reused.
    normal = scratch.diagonal
    set_multiple(normal, 1.0, response)
    inverse = h.inverse
    for j in range(size):
        response[j] *= inverse[j] > 0
    solve_remembering(h, scratch, remembered, response)
    active_set.added[count], active_set.multipliers[count] = inequality, 0.0
    active_set.shortfalls[count] = active_set.least[inequality] - dot(normal, active_set.wanted)
    for k in range(count + 1):
        active_set.couplings[count, k] = active_set.couplings[k, count] = dot(
            normal, active_set.responses[k]
        )
    return bool(active_set.couplings[count, count] > 1e-100)


@compiled
def _solve_multipliers(active_set: ActiveSet, count: int) -> None:
    """Find the multipliers u ≥ 0 of the added inequalities, by Lawson and Hanson's method."""
    u, binding, solution = active_set.multipliers, active_set.binding, active_set.solution
    for _ in range(2 * count):
        size, worst, joining = 0, 0.0, -1
        for k in range(count):
            left = active_set.shortfalls[k] - dot(active_set.couplings[k, :count], u)
            if u[k] > 0:
                binding[size] = k
                size += 1
            elif left > 1e-10 * abs(active_set.shortfalls[k]):
                gain = left * left / active_set.couplings[k, k]
                if gain > worst:
                    worst, joining = gain, k
        if joining < 0:
            return
        binding[size] = joining
        size += 1
        while size and _equalities(active_set, size):
            # Move toward the solution until a multiplier reaches 0, and then release that
            # inequality.
            share, leaving = 1.0, -1
            for i in range(size):
                now = u[binding[i]]
                if solution[i] < 0 and now / (now - solution[i]) < share:
                    share, leaving = now / (now - solution[i]), i
            for i in range(size):
                u[binding[i]] += share * (solution[i] - u[binding[i]])
            if leaving < 0:
                break
            size -= 1
            u[binding[leaving]], binding[leaving] = 0.0, binding[size]


@compiled
def _equalities(active_set: ActiveSet, size: int) -> bool:
    """Solve for the multipliers that make each binding inequality an equality.

    The result is False if their couplings are singular.
    """
    for i in range(size):
        for k in range(i, size):
            active_set.factor[i, k] = active_set.couplings[
                active_set.binding[i], active_set.binding[k]
            ]
        active_set.factor[i, i] *= 1 + _RIDGE
        active_set.solution[i] = active_set.shortfalls[active_set.binding[i]]
    if not cholesky(active_set.factor, size):
        return False
    solve_lower(active_set.factor, active_set.solution, size)
    solve_upper(active_set.factor, active_set.solution, size)
    return True
