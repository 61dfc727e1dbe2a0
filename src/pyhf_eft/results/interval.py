"""The confidence set of one coefficient, and its table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result, SMTest
from pyhf_eft.results.tables import Table

Pieces = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class ProfileScan:
    """q and its critical value at the scanned values of the coefficient."""

    values: tuple[float, ...]
    q: tuple[float, ...]
    #: Where the distribution is sampled, a rough estimate shifted to meet q at the set's ends.
    critical: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Interval(Result):
    """The confidence set of one coefficient at one level. Unbounded ends are infinite."""

    poi: str
    cl: float
    best_fit: float
    #: The pieces of the set, as ((low, high), ...).
    intervals: Pieces
    #: The Monte Carlo error of each end; 0 where the distribution is exact.
    errors: Pieces
    #: What each end is: "crossing", "bound", "edge" (a yield reaches 0) or "unbounded".
    ends: tuple[tuple[str, str], ...]
    wilks_intervals: Pieces
    #: The sets on SM Asimov data; None if they were skipped.
    expected_intervals: Pieces | None
    expected_wilks_intervals: Pieces | None
    sm: SMTest
    #: The distribution of q that was used.
    distribution: str
    scan: ProfileScan

    def _table(self) -> Table:
        return interval_table([self])


def interval_table(results: Sequence[Interval]) -> Table:
    """Several sets in one table."""
    first = results[0]
    forecast = not first.blind and first.expected_intervals is not None
    sampled = any(any(map(any, result.errors)) for result in results)
    mixed = len({bool(result.profiled) for result in results}) > 1
    rows = []
    for result in results:
        width = tables.resolution(end for piece in result.intervals for end in piece)
        error = max(map(max, result.errors))
        row = [
            result.poi + " (profiled)" * (mixed and bool(result.profiled)),
            tables.to_resolution(result.best_fit, width),
            tables.number(result.sm.pvalue, result.sm.pvalue_error, 2),
            tables.percent(result.cl),
            tables.pieces(result.intervals, width),
            *[f"± {error:.2g}" if error else "-"] * sampled,
            tables.pieces(result.wilks_intervals, width),
            *[tables.pieces(result.expected_intervals or (), width)] * forecast,
            result.distribution,
        ]
        rows.append(row)
    header = [
        "coefficient",
        "best fit",
        "SM p-value",
        "CL",
        "expected set" if first.blind else "set",
    ]
    header += (
        ["MC error"] * sampled + ["Wilks set"] + ["expected set"] * forecast + ["distribution"]
    )
    # With several coefficients, each is profiled in the others' rows.
    shown = replace(
        first, profiled=tuple(sorted({n for result in results for n in result.profiled}))
    )
    notes = dict.fromkeys(note for result in results for note in result.warnings)
    return Table(f"Confidence sets {shown._setting()}", header, rows, list(notes))
