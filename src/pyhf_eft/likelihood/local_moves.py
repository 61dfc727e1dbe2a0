"""Move many local parameters in one evaluation, so that the work stays linear in the bins.

A local parameter acts on a single bin. One from each bin can therefore be moved at the same time,
and their effects can still be told apart.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.likelihood.information import Layout
from pyhf_eft.polynomial import Array


def local_turns(layout: Layout) -> Array:
    """The position of each local parameter among those of its bin."""
    return np.arange(len(layout.bins)) - np.searchsorted(layout.bins, layout.bins)


def moves_in_turns(steps: Array, layout: Layout) -> Array:
    """Rows that together move each parameter once, by its step.

    The local parameters come last in ``steps``. Each of the others has a row of its own, and each
    further row moves the local parameters that have one value of :func:`local_turns`.
    """
    shared = len(steps) - len(layout.bins)
    rows = np.append(np.arange(shared), shared + local_turns(layout))
    moves = np.zeros((rows.max(initial=-1) + 1, len(steps)))
    moves[rows, np.arange(len(steps))] = steps
    return moves
