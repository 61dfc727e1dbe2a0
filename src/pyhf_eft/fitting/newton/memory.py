"""Correct the Gauss–Newton Hessian from the last steps, by the two-loop recursion of L-BFGS.

The Hessian lacks the mixed second derivatives of the rates. Without them a fit converges only
linearly, and slowly where counts are small. Only steps with positive curvature are remembered, so
the corrected Hessian stays positive definite. See Nocedal and Wright, *Numerical Optimization*,
section 7.2.
"""

from __future__ import annotations

from pyhf_eft.compiled.algebra import add_multiple, dot, set_multiple
from pyhf_eft.compiled.inner import compiled
from pyhf_eft.fitting.newton.hessian import MEMORY_DEPTH, Hessian, SolverScratch, solve
from pyhf_eft.polynomial import Array


@compiled
def remember(pairs: Array, count: int, step: Array, before: Array, after: Array) -> int:
    """Store a step and the change of the gradient along it. Return the new number of steps."""
    if not dot(step, after) - dot(step, before) > 0:
        return count
    s, y = pairs[count % MEMORY_DEPTH, 0], pairs[count % MEMORY_DEPTH, 1]
    set_multiple(s, 1.0, step)
    set_multiple(y, 1.0, after)
    add_multiple(y, -1.0, before)
    return count + 1


@compiled
def solve_remembering(h: Hessian, scratch: SolverScratch, count: int, vector: Array) -> None:
    """vector = H⁻¹ vector, with H corrected so that it explains the ``count`` remembered steps."""
    pairs, amounts, oldest = h.pairs, scratch.by_memory, max(count - MEMORY_DEPTH, 0)
    for k in range(count - 1, oldest - 1, -1):
        s, y = pairs[k % MEMORY_DEPTH, 0], pairs[k % MEMORY_DEPTH, 1]
        amounts[k % MEMORY_DEPTH] = dot(s, vector) / dot(s, y)
        add_multiple(vector, -amounts[k % MEMORY_DEPTH], y)
    solve(h, scratch, vector, 0)
    for k in range(oldest, count):
        s, y = pairs[k % MEMORY_DEPTH, 0], pairs[k % MEMORY_DEPTH, 1]
        add_multiple(vector, amounts[k % MEMORY_DEPTH] - dot(y, vector) / dot(s, y), s)
