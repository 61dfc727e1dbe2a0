"""Learn from the last steps what the Hessian leaves out, as in L-BFGS.

The Hessian lacks the mixed second derivatives of the rates. Without them a fit converges only
linearly, and slowly where counts are small.
"""

from __future__ import annotations

from pyhf_eft.compiled.algebra import add_multiple, dot, set_multiple
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.fitting.newton.hessian import DEPTH, Hessian, Room, solve
from pyhf_eft.polynomial import Array


@compiled
def remember(pairs: Array, count: int, step: Array, before: Array, after: Array) -> int:
    """Store a step and the gradients at its ends, and return how many are remembered then."""
    if not dot(step, after) - dot(step, before) > 0:
        return count
    s, y = pairs[count % DEPTH, 0], pairs[count % DEPTH, 1]
    set_multiple(s, 1.0, step)
    set_multiple(y, 1.0, after)
    add_multiple(y, -1.0, before)
    return count + 1


@compiled
def solve_remembering(h: Hessian, room: Room, count: int, vector: Array) -> None:
    """vector = H⁻¹ vector, with H corrected so that it explains the ``count`` remembered steps."""
    pairs, amounts, oldest = h.pairs, room.by_memory, max(count - DEPTH, 0)
    for k in range(count - 1, oldest - 1, -1):
        s, y = pairs[k % DEPTH, 0], pairs[k % DEPTH, 1]
        amounts[k % DEPTH] = dot(s, vector) / dot(s, y)
        add_multiple(vector, -amounts[k % DEPTH], y)
    solve(h, room, vector, 0)
    for k in range(oldest, count):
        s, y = pairs[k % DEPTH, 0], pairs[k % DEPTH, 1]
        add_multiple(vector, amounts[k % DEPTH] - dot(y, vector) / dot(s, y), s)
