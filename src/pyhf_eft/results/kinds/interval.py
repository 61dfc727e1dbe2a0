"""The confidence set of one coefficient, and its table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import Any

from pyhf_eft.results import tables
from pyhf_eft.results.base import (
    High,
    Low,
    Result,
    Saveable,
    SMTest,
    header,
    pvalue_cells,
    versions,
)
from pyhf_eft.results.sheet import HEPDATA, LATEX, Level, Name, Rounded, Set, Sheet

Pieces = tuple[tuple[Low, High], ...]
SETS_CAPTION = (
    "Confidence sets. A set may have several pieces. The expected one is on SM Asimov data."
)

#: With less power than this, an exclusion says nothing about a coefficient. It is the power at a
#: value that only a downward fluctuation of 1σ excludes (arXiv:1105.3166).
LEAST_POWER = 0.16


def as_pieces(ends: Sequence[Any]) -> tuple[tuple[Any, Any], ...]:
    """Group a flat list with one entry for each end of a set into (lower, upper) pairs."""
    return tuple(zip(ends[::2], ends[1::2], strict=True))


@dataclass(frozen=True)
class ProfileScan:
    """q and its critical value at the scanned values of the coefficient."""

    values: tuple[float, ...]
    q: tuple[High, ...]
    critical: tuple[float, ...]
    #: Whether the distribution is sampled, so that ``critical`` is only a rough curve.
    approximate: bool = False
    #: Where a sampled critical value was measured: at the ends of the set, where it equals q.
    measured_at: tuple[float, ...] = ()


@dataclass(frozen=True)
class ExpectedScan:
    """q on the SM Asimov data, at the scanned values of the coefficient."""

    values: tuple[float, ...]
    q: tuple[High, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Interval(Result):
    """The confidence set of one coefficient at one level. Unbounded ends are infinite.

    Attributes:
        poi: The coefficient.
        cl: The confidence level.
        best_fit: The coefficient at the global minimum; NaN along a flat direction.
        intervals: The pieces of the set, as ``((low, high), ...)``.
        errors: The Monte Carlo error of each end; 0 where the distribution is exact.
        ends: What each end is: "crossing", "bound", "edge" (a yield reaches 0) or "unbounded".
        power: For each end, the probability that it is excluded if the SM is true; None at an end
            that is no crossing. The table shows it if no end has 0.16. It is a rough number where
            the distribution is sampled, and None in results that were saved without it.
        wilks_intervals: The set by Wilks' theorem.
        expected_intervals: The set on SM Asimov data; None if it was skipped.
        expected_wilks_intervals: The set on SM Asimov data by Wilks' theorem, or None.
        sm: The test of the SM: ``q``, ``pvalue``, ``pvalue_error``, ``pvalue_is_bound``,
            ``significance`` and ``wilks_pvalue``, as in a :class:`PointTest`.
        distribution: The name of the distribution of q that was used.
        scan: ``q`` and its ``critical`` value at the scanned ``values``. If that curve is
            ``approximate``, ``measured_at`` says where it was measured.
        expected_scan: ``q`` of the SM Asimov data at its own ``values``; None if it was skipped.
        complete: Whether no piece of a set can be missing. That can be
            shown only for a polynomial Gaussian measurement.
    """

    _type = "interval"

    poi: str
    cl: float
    best_fit: float
    intervals: Pieces
    errors: tuple[tuple[float, float], ...]
    ends: tuple[tuple[str, str], ...]
    wilks_intervals: Pieces
    expected_intervals: Pieces | None
    expected_wilks_intervals: Pieces | None
    sm: SMTest
    distribution: str
    scan: ProfileScan
    expected_scan: ExpectedScan | None = None
    complete: bool = False
    power: tuple[tuple[float | None, float | None], ...] | None = None

    def _sets(self) -> dict[str, Pieces]:
        """The sets that this result has, under the keys "observed" and "expected"."""
        if self.blind:
            return {"expected": self.intervals}
        expected = {} if self.expected_intervals is None else {"expected": self.expected_intervals}
        return {"observed": self.intervals, **expected}

    def _parallel_lists(self) -> list[tuple[Sized, ...]]:
        scan, expected = self.scan, self.expected_scan or ExpectedScan((), ())
        pieces = self.intervals, self.errors, self.ends, self.power or self.ends
        return [pieces, (scan.values, scan.q, scan.critical), (expected.values, expected.q)]

    def _sheets(self, form: str) -> Iterator[Sheet]:
        width, scan = tables.set_resolution(self.intervals), self.scan
        keys = {"coefficient": Name(self.poi), "CL": Level(self.cl)}
        sets = {kind: Set(pieces, width) for kind, pieces in self._sets().items()}
        sets["expected" if self.blind else "observed"] = Set(self.intervals, width, self.errors)
        powers = [power for piece in self.power or () for power in piece if power is not None]
        has_power = max(powers, default=1.0) >= LEAST_POWER
        row = {
            **keys,
            "best fit": Rounded(self.best_fit, width),
            "observed": sets.get("observed"),
            "expected": sets.get("expected"),
            "low power": None if has_power else Rounded(max(powers), 1.0),
            "Wilks": Set(self.wilks_intervals, width),
            **pvalue_cells(self.sm, "SM "),
            "distribution": self.distribution,
        }
        # Papers print the sets of several results side by side; see ``export.paper_tables``.
        if form != LATEX:
            yield Sheet("Confidence sets", SETS_CAPTION, list(keys), [row])
        if form == HEPDATA:
            status = "approximate" if scan.approximate else "exact"
            rows = [
                {**keys, "value": c, "q": q, "critical value": critical}
                | {"critical value is": "measured" if c in scan.measured_at else status}
                for c, q, critical in zip(scan.values, scan.q, scan.critical, strict=True)
            ]
            text = (
                "The profile likelihood ratio q, and the value above which it excludes. A sampled "
                "critical value is measured at the ends of the set, and is only an approximate "
                "curve elsewhere."
            )
            yield Sheet("Likelihood scans", text, [*keys, "value"], rows)


class Intervals(Saveable, tuple[Interval, ...]):
    """A tuple of :class:`Interval` results that prints as one table, and saves as one file.

    Adding two gives another, so that results can be compared.
    """

    @property
    def _results(self) -> Sequence[Result]:
        return self

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the ``interval`` command, which ``load_result`` reads back."""
        first = {key: getattr(self[0], key) for key in ("method", "seed", "name")} if self else {}
        results = [result.to_dict() for result in self]
        return {**header("interval"), "results": results, **first, "versions": dict(versions())}

    def __add__(self, other: Any) -> Any:
        joined = super().__add__(other)
        return Intervals(joined) if all(isinstance(one, Interval) for one in joined) else joined
