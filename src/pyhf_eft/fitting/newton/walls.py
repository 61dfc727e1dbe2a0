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


class Walls(NamedTuple):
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
    def empty(cls, parameters: int, bins: int) -> Walls:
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
def confine(
    h: Hessian, room: Room, remembered: int, walls: Walls, step: Array, push: Array
) -> None:
    """Move the step behind the walls. ``push`` gets the multiplier of each bin's wall."""
    size, count = len(step), 0
    set_multiple(walls.wanted, 1.0, step)
    fill(push, 0.0)
    for i in range(len(walls.is_met)):
        walls.is_met[i] = False
    while True:
        set_multiple(walls.reach, 1.0, step)
        set_multiple(walls.reach[size:], -1.0, step)
        times_jacobian(h, room.local_bins, step, walls.reach[2 * size :])
        wall = _first_crossed(walls)
        if wall < 0 or count == len(walls.met):
            break
        walls.is_met[wall] = True
        if _meet(h, room, remembered, walls, wall, count):
            count += 1
            _balance(walls, count)
            set_multiple(step, 1.0, walls.wanted)
            for k in range(count):
                add_multiple(step, walls.multipliers[k], walls.responses[k])
    for k in range(count):
        wall = walls.met[k]
        if wall >= 2 * size:
            push[wall - 2 * size] = walls.multipliers[k]
        elif walls.multipliers[k] > 0:  # overshoot, so that clipping puts it right on the bound
            step[wall % size] = (1 + 1e-9) * walls.least[wall] * (1.0 if wall < size else -1.0)


@compiled
def _first_crossed(walls: Walls) -> int:
    """Of the walls not met yet, the one that the step crosses first; or −1."""
    first, earliest = -1, 2.0
    for i in range(len(walls.least)):
        if walls.reach[i] < walls.least[i] and not walls.is_met[i]:
            share = walls.least[i] / walls.reach[i] if walls.least[i] < 0 else 0.0
            if share < earliest:
                first, earliest = i, share
    return first


@compiled
def _meet(h: Hessian, room: Room, remembered: int, walls: Walls, wall: int, count: int) -> bool:
    """Take a wall into account. False if no free parameter can move away from it."""
    size, response = len(walls.wanted), walls.responses[count]
    fill(response, 0.0)
    if wall < 2 * size:
        response[wall % size] = 1.0 if wall < size else -1.0
    else:
        set_multiple(response, 1.0, h.jacobian[wall - 2 * size])
        for j, b in enumerate(room.local_bins):
            if b == wall - 2 * size:
                response[h.jacobian.shape[1] + j] = h.local[j]
    normal = room.diagonal  # free again, now that H is factorised
    set_multiple(normal, 1.0, response)
    for j in range(size):
        response[j] *= h.inverse[j] > 0
    solve_remembering(h, room, remembered, response)
    walls.met[count], walls.multipliers[count] = wall, 0.0
    walls.shortfalls[count] = walls.least[wall] - dot(normal, walls.wanted)
    for k in range(count + 1):
        walls.couplings[count, k] = walls.couplings[k, count] = dot(normal, walls.responses[k])
    return bool(walls.couplings[count, count] > 1e-100)


@compiled
def _balance(walls: Walls, count: int) -> None:
    """The multipliers u ≥ 0 of the walls met, by Lawson and Hanson's method."""
    u, pressing, solution = walls.multipliers, walls.pressing, walls.solution
    for _ in range(2 * count):
        size, worst, joining = 0, 0.0, -1
        for k in range(count):
            left = walls.shortfalls[k] - dot(walls.couplings[k, :count], u)
            if u[k] > 0:
                pressing[size] = k
                size += 1
            elif left > 1e-10 * abs(walls.shortfalls[k]):
                gain = left * left / walls.couplings[k, k]
                if gain > worst:
                    worst, joining = gain, k
        if joining < 0:
            return
        pressing[size] = joining
        size += 1
        while size and _equalities(walls, size):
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
def _equalities(walls: Walls, size: int) -> bool:
    """The multipliers that put the step right on each pressing wall."""
    for i in range(size):
        for k in range(i + 1):
            walls.factor[i, k] = walls.couplings[walls.pressing[i], walls.pressing[k]]
        walls.factor[i, i] *= 1 + _RIDGE
        walls.solution[i] = walls.shortfalls[walls.pressing[i]]
    if not cholesky(walls.factor, size):
        return False
    solve_lower(walls.factor, walls.solution, size)
    solve_upper(walls.factor, walls.solution, size)
    return True
