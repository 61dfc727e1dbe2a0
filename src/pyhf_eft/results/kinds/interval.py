"""The confidence set of one coefficient, and its table."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result, Saveable, SMTest, header, versions
from pyhf_eft.results.tables import Table
from pyhf_eft.results.variants import distinctions

Pieces = tuple[tuple[float, float], ...]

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
    q: tuple[float, ...]
    critical: tuple[float, ...]
    #: Whether the distribution is sampled, so that ``critical`` is only a rough curve.
    approximate: bool = False
    #: Where a sampled critical value was measured: at the ends of the set, where it equals q.
    measured_at: tuple[float, ...] = ()


@dataclass(frozen=True)
class ExpectedScan:
    """q on the SM Asimov data, at the scanned values of the coefficient."""

    values: tuple[float, ...]
    q: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Interval(Result):
    """The confidence set of one coefficient at one level. Unbounded ends are infinite.

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

    Attributes:
        poi: The coefficient.
        cl: The confidence level.
        best_fit: The coefficient at the global minimum; NaN along a flat direction.
        intervals: The pieces of the set, as ``((low, high), ...)``.
        errors: The Monte Carlo error of each end; 0 where the distribution is exact.
        ends: What each end is: "crossing", "bound", "edge" (a yield reaches 0) or "unbounded".
        power: For each end, the probability that it is excluded if the SM is true; None at an end
            that is no crossing. The result warns if no end has 0.16. It is a rough number where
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

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.interval(workspace.data(model), model)
        >>> len(result.intervals), result.ends[0], round(result.sm.pvalue, 3)
        (2, ('crossing', 'crossing'), 0.023)
    """

    _type = "interval"

    poi: str
    cl: float
    best_fit: float
    intervals: Pieces
    errors: Pieces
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

    @property
    def _powers(self) -> list[float]:
        return [power for piece in self.power or () for power in piece if power is not None]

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

    def _table(self) -> Table:
        return interval_table([self])


class Intervals(tuple[Interval, ...], Saveable):
    """A tuple of :class:`Interval` results that prints as one table, and saves as one file.

    Adding two gives another, so that results can be compared.

    Example:
        >>> import pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c": [1.0]}}
        >>> model = pyhf_eft.load(spec).model()
        >>> inner, outer = both = pyhf_eft.interval([3.0], model, cl=[0.68, 0.95])
        >>> pyhf_eft.load_result(both.to_dict()) == (inner, outer)
        True
    """

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the ``interval`` command, which ``load_result`` reads back."""
        first = {key: getattr(self[0], key) for key in ("method", "seed", "name")} if self else {}
        results = [result.to_dict() for result in self]
        return {**header("interval"), "results": results, **first, "versions": versions()}

    def __add__(self, other: Any) -> Any:
        joined = super().__add__(other)
        return Intervals(joined) if all(isinstance(one, Interval) for one in joined) else joined

    def _table(self) -> Table:
        return interval_table(self)

    def __repr__(self) -> str:
        return self._table().text(tables.terminal_width()) if self else "()"

    def _repr_html_(self) -> str | None:
        return self._table().html() if self else None


def interval_table(results: Sequence[Interval]) -> Table:
    """One table with a row for each result. Columns that would say nothing are left out."""
    first, mark_profiled = results[0], len({bool(result.profiled) for result in results}) > 1
    methods = {result.method_used for result in results}
    descriptions, is_blind = (
        distinctions(results, but=["profile"]),
        all(one.blind for one in results),
    )
    hidden = {
        "MC error": not any(any(map(any, result.errors)) for result in results),
        "result": not any(descriptions),
        "expected": all(result.blind or result.expected_intervals is None for result in results),
        "power at the ends": all(max(r._powers, default=1) >= LEAST_POWER for r in results),
        "method": len(methods) == 1,
    }
    rows = [
        _cells(result, mark_profiled, description)
        for result, description in zip(results, descriptions, strict=True)
    ]
    shown = [key for key in rows[0] if not hidden.get(key)]
    titles = {"set": "expected set" if is_blind else "set", "expected": "expected set"}
    # The title names every coefficient that any row profiles. Of the other settings, it names only
    # those that all rows share.
    setting = replace(
        first,
        profiled=tuple(sorted({name for result in results for name in result.profiled})),
        method_used=first.method_used if len(methods) == 1 else first.method,
        blind=is_blind,
        changes=tuple(one for one in first.changes if all(one in r.changes for r in results)),
        name=first.name if len({result.name for result in results}) == 1 else None,
    )._setting()
    return Table(
        f"Confidence sets {setting}",
        [titles.get(key, key) for key in shown],
        [[row[key] for key in shown] for row in rows],
        list(dict.fromkeys(note for result in results for note in result.warnings)),
        list(
            dict.fromkeys(
                note for result in results for note in result._notes(f" for {result.poi}")
            )
        ),
        keys=[shown.index(key) for key in ("coefficient", "result", "CL") if key in shown],
    )


def _cells(result: Interval, mark_profiled: bool, description: str) -> dict[str, str]:
    """The cells of a result's row by column. ``description`` sets it apart from other rows."""
    width = tables.set_resolution(result.intervals)
    error = max(map(max, result.errors))
    return {
        "coefficient": f"{result.poi} (profiled)"
        if mark_profiled and result.profiled
        else result.poi,
        "result": description,
        "best fit": tables.to_resolution(result.best_fit, width),
        "SM p-value": result.sm._text(),
        "CL": tables.percent(result.cl),
        "set": tables.pieces(result.intervals, width),
        "MC error": f"± {error:.2g}" if error else "-",
        "power at the ends": ", ".join(map(tables.decimals, result._powers)) or "-",
        "Wilks set": tables.pieces(result.wilks_intervals, width),
        "expected": tables.pieces(result._sets().get("expected", ()), width) or "-",
        "method": result.method_used,
        "distribution": result.distribution,
    }
