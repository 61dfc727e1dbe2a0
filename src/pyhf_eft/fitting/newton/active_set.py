"""Keep a step behind the *walls*: the bounds of the parameters, and the least yield of each bin.

The step is moved to the nearest allowed one in the metric of the Hessian, which is the minimum
of the quadratic model behind the linearised walls. It is a dual active-set method: few walls
are ever met, and each costs one solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.algebra import (
    add_multiple,
    cholesky,
    dot,
    fill,
    set_multiple,
    solve_lower,
    solve_upper,
)
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.fitting.newton.hessian import Hessian, Room, times_jacobian
from pyhf_eft.fitting.newton.memory import solve_remembering
from pyhf_eft.polynomial import Array

#: The most walls that one step meets. Further bounds merely clip it.
_MAX_MET = 40
#: Keeps the multipliers finite where two walls are parallel.
_RIDGE = 1e-13


class ActiveSet(NamedTuple):
    """Wall i is a lower bound, then an upper one, then a bin: normal · step ≥ ``least[i]``."""

    least: Array
    #: What the step does at each wall: normal · step. Its last part is the change of the rates.
    reach: Array
    is_met: Array
    #: For each wall that was met: its number, H⁻¹ normal, the step's shortfall, and its multiplier.
    met: Array
    responses: Array
    shortfalls: Array
    multipliers: Array
    #: normalᵀ H⁻¹ normal between them; and for those that press, their places and that factor.
    couplings: Array
    pressing: Array
    factor: Array
    solution: Array
    wanted: Array

    @classmethod
    def empty(cls, parameters: int, bins: int) -> ActiveSet:
        """Working space that all fits share."""
        count, most = 2 * parameters + bins, _MAX_MET
        return cls(
            least=np.zeros(count),
            reach=np.zeros(count),
            is_met=np.zeros(count, dtype=bool),
            met=np.zeros(most, dtype=np.int64),
            responses=np.zeros((most, parameters)),
            shortfalls=np.zeros(most),
            multipliers=np.zeros(most),
            couplings=np.zeros((most, most)),
            pressing=np.zeros(most, dtype=np.int64),
            factor=np.zeros((most, most)),
            solution=np.zeros(most),
            wanted=np.zeros(parameters),
        )


@compiled
def project_step(
    h: Hessian, room: Room, remembered: int, active_set: ActiveSet, step: Array, push: Array
) -> None:
    """Move the step behind the walls. ``push`` gets the multiplier of each bin's wall."""
    size, count = len(step), 0
    set_multiple(active_set.wanted, 1.0, step)
    fill(push, 0.0)
    for i in range(len(active_set.is_met)):
        active_set.is_met[i] = False
    while True:
        set_multiple(active_set.reach, 1.0, step)
        set_multiple(active_set.reach[size:], -1.0, step)
        times_jacobian(h, room.local_bins, step, active_set.reach[2 * size :])
        inequality = _first_crossed(active_set)
        if inequality < 0 or count == len(active_set.met):
            break
        active_set.is_met[inequality] = True
        if _meet(h, room, remembered, active_set, inequality, count):
            count += 1
            _balance(active_set, count)
            set_multiple(step, 1.0, active_set.wanted)
            for k in range(count):
                add_multiple(step, active_set.multipliers[k], active_set.responses[k])
    for k in range(count):
        inequality = active_set.met[k]
        if inequality >= 2 * size:
            push[inequality - 2 * size] = active_set.multipliers[k]
        elif (
            active_set.multipliers[k] > 0
        ):  # overshoot, so that clipping puts it right on the bound
            step[inequality % size] = (
                (1 + 1e-9) * active_set.least[inequality] * (1.0 if inequality < size else -1.0)
            )


@compiled
def _first_crossed(active_set: ActiveSet) -> int:
    """Of the walls not met yet, the one that the step crosses first; or −1."""
    first, earliest = -1, 2.0
    for i in range(len(active_set.least)):
        if active_set.reach[i] < active_set.least[i] and not active_set.is_met[i]:
            share = active_set.least[i] / active_set.reach[i] if active_set.least[i] < 0 else 0.0
            if share < earliest:
                first, earliest = i, share
    return first


@compiled
def _meet(
    h: Hessian, room: Room, remembered: int, active_set: ActiveSet, inequality: int, count: int
) -> bool:
    """Take a wall into account. False if no free parameter can move away from it."""
    size, response = len(active_set.wanted), active_set.responses[count]
    fill(response, 0.0)
    if inequality < 2 * size:
        response[inequality % size] = 1.0 if inequality < size else -1.0
    else:
        set_multiple(response, 1.0, h.jacobian[inequality - 2 * size])
        for j, b in enumerate(room.local_bins):
            if b == inequality - 2 * size:
                response[h.jacobian.shape[1] + j] = h.local[j]
    normal = room.diagonal  # free again, now that H is factorised
    set_multiple(normal, 1.0, response)
    for j in range(size):
        response[j] *= h.inverse[j] > 0
    solve_remembering(h, room, remembered, response)
    active_set.met[count], active_set.multipliers[count] = inequality, 0.0
    active_set.shortfalls[count] = active_set.least[inequality] - dot(normal, active_set.wanted)
    for k in range(count + 1):
        active_set.couplings[count, k] = active_set.couplings[k, count] = dot(
            normal, active_set.responses[k]
        )
    return bool(active_set.couplings[count, count] > 1e-100)


@compiled
def _balance(active_set: ActiveSet, count: int) -> None:
    """The multipliers u ≥ 0 of the walls met, by Lawson and Hanson's method."""
    u, pressing, solution = active_set.multipliers, active_set.pressing, active_set.solution
    for _ in range(2 * count):
        size, worst, joining = 0, 0.0, -1
        for k in range(count):
            left = active_set.shortfalls[k] - dot(active_set.couplings[k, :count], u)
            if u[k] > 0:
                pressing[size] = k
                size += 1
            elif left > 1e-10 * abs(active_set.shortfalls[k]):
                gain = left * left / active_set.couplings[k, k]
                if gain > worst:
                    worst, joining = gain, k
        if joining < 0:
            return
        pressing[size] = joining
        size += 1
        while size and _equalities(active_set, size):
            # Go toward the solution until a multiplier reaches 0, and let that wall go.
            share, leaving = 1.0, -1
            for i in range(size):
                now = u[pressing[i]]
                if solution[i] < 0 and now / (now - solution[i]) < share:
                    share, leaving = now / (now - solution[i]), i
            for i in range(size):
                u[pressing[i]] += share * (solution[i] - u[pressing[i]])
            if leaving < 0:
                break
            size -= 1
            u[pressing[leaving]], pressing[leaving] = 0.0, pressing[size]


@compiled
def _equalities(active_set: ActiveSet, size: int) -> bool:
    """The multipliers that put the step right on each pressing wall."""
    for i in range(size):
        for k in range(i + 1):
            active_set.factor[i, k] = active_set.couplings[
                active_set.pressing[i], active_set.pressing[k]
            ]
        active_set.factor[i, i] *= 1 + _RIDGE
        active_set.solution[i] = active_set.shortfalls[active_set.pressing[i]]
    if not cholesky(active_set.factor, size):
        return False
    solve_lower(active_set.factor, active_set.solution, size)
    solve_upper(active_set.factor, active_set.solution, size)
    return True
