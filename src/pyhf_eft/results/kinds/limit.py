"""CLs limits, and their table."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result
from pyhf_eft.results.tables import Table


@dataclass(frozen=True)
class Range:
    """The least and the greatest value that is not excluded, with their Monte Carlo errors."""

    lower: float
    upper: float
    lower_error: float = 0.0
    upper_error: float = 0.0


@dataclass(frozen=True)
class CLsScan:
    """CLs at the scanned values; only approximate where the distribution is sampled."""

    values: tuple[float, ...]
    observed: tuple[float, ...]
    #: One tuple for each line of the band, in pyhf's order; empty if it was skipped.
    expected: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Limit(Result):
    """The outermost values of a coefficient at which CLs exceeds 1 − CL.

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

    Attributes:
        poi: The coefficient.
        cl: The confidence level.
        test_stat: The test statistic: "t", "qtilde" or "q".
        observed: The ``lower`` and ``upper`` limit, with their Monte Carlo errors ``lower_error``
            and ``upper_error``. A side without a limit is infinite.
        expected: The limits at −2σ, −1σ, the median, +1σ and +2σ of q under the SM; empty if they
            were skipped.
        asimov: The limits on SM Asimov data, or None. For a two-sided statistic they differ from
            the median.
        distribution: The name of the distribution of q that was used.
        scan: CLs, ``observed`` and ``expected``, at the scanned ``values``.
        complete: Whether no accepted value can lie beyond a limit. That can be
            shown only for a polynomial Gaussian measurement.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.limit(workspace.data(model), model)
        >>> round(result.observed.upper, 2), round(result.expected[2].upper, 2)
        (1.41, 1.06)
    """

    _type = "limit"

    poi: str
    cl: float
    test_stat: str
    observed: Range
    expected: tuple[Range, ...]
    asimov: Range | None
    distribution: str
    scan: CLsScan
    complete: bool = False

    def _parallel_lists(self) -> list[tuple[Sized, ...]]:
        return [(self.scan.values, self.scan.observed, *self.scan.expected)]

    def _table(self) -> Table:
        names = ("expected -2σ", "expected -1σ", "expected median", "expected +1σ", "expected +2σ")
        lines = [] if self.blind else [("observed", self.observed)]
        lines += zip(names, self.expected, strict=False)
        if self.asimov:
            lines.append(("on Asimov data", self.asimov))
        width = tables.resolution([self.observed.lower, self.observed.upper])

        def cell(value: float, error: float) -> str:
            return tables.number(value, error) if error else tables.to_resolution(value, width)

        return Table(
            f"{tables.percent(self.cl)} CLs limits on {self.poi}, statistic {self.test_stat}, "
            f"distribution {self.distribution} {self._setting()}",
            ["", "lower", "upper"],
            [
                [name, cell(r.lower, r.lower_error), cell(r.upper, r.upper_error)]
                for name, r in lines
            ],
            self.warnings,
            self._notes(),
        )
