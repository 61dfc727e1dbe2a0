"""CLs limits, and their table."""

from __future__ import annotations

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
    """The outermost values of a coefficient at which CLs exceeds 1 − CL."""

    poi: str
    cl: float
    test_stat: str
    observed: Range
    #: At −2σ, −1σ, the median, +1σ and +2σ of q under the SM; empty if skipped.
    expected: tuple[Range, ...]
    #: The limits on SM Asimov data. For a two-sided statistic they differ from the median.
    asimov: Range | None
    distribution: str
    scan: CLsScan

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
