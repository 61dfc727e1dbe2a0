"""Carry out ``autoMCStats``: choose a Gaussian or a Poisson error for each process and bin.

Where Combine gives a bin one Gaussian of width √Σ(kᵢeᵢ)², each process gets its own of width eᵢ
here. The profile likelihood is the same at any scales kᵢ, and yields stay polynomials.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_eft.importers.combine_card.models.physics import Physics
from pyhf_eft.importers.combine_card.processes import Process, modifier
from pyhf_eft.importers.combine_card.text.card import MCStats
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.names import unused

#: A Poisson error needs at least one event, that is, a yield at least as large as its error. The
#: value is Combine's, and is just below 1 to allow for rounding.
_MIN_POISSON_EVENTS = 0.999


def add_mc_errors(
    processes: Sequence[Process], settings: MCStats, physics: Physics, taken: set[str]
) -> None:
    """Give one channel's processes their Monte Carlo errors. New names are added to ``taken``."""
    yields = np.maximum([process.nominal for process in processes], 0.0)
    errors = np.array([process.errors for process in processes], dtype=float)
    for process, row in zip(processes, errors, strict=True):
        if not np.isfinite(row).all():
            raise settings.line.error(f"the histogram of {process.column} has an error of NaN or ∞")
    scales = np.array(
        [
            p.at_start * physics.scale(p.column).at_start
            if settings.include_signal or not p.column.is_signal
            else 0.0
            for p in processes
        ]
    )
    error = np.linalg.norm(scales[:, None] * errors, axis=0)
    is_sparse = _effective_events(scales @ yields, error) <= settings.threshold
    events = _effective_events(yields, errors)
    has_error = (error > 0) & (errors > 0)
    is_poisson = (
        is_sparse & (yields >= _MIN_POISSON_EVENTS * errors) & (events <= settings.threshold)
    )
    kinds = (
        ("binerror", "", np.where(has_error & ~is_poisson, errors, 0.0)),
        ("bincount", "_count", np.where(has_error & is_poisson, events, 0.0)),
    )
    for kind, ending, rows in kinds:
        for process, row in zip(processes, rows, strict=True):
            if row.any():
                column = process.column
                name = unused(f"prop_bin{column.channel}_{column.process}{ending}", taken)
                taken.add(name)
                process.mc_errors.append(modifier(name, kind, row))


def _effective_events(yields: Array, errors: Array) -> Array:
    """The number of unweighted events that has the same relative error."""
    return np.floor(0.5 + (yields / np.where(errors > 0, errors, np.inf)) ** 2)
