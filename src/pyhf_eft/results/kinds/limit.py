"""CLs limits, and their table."""

from __future__ import annotations

from collections.abc import Iterator, Sized
from dataclasses import dataclass

from pyhf_eft.results import tables
from pyhf_eft.results.base import High, Low, Result
from pyhf_eft.results.sheet import (
    Level,
    Name,
    Set,
    Sheet,
)

#: The names of the lines of the band, in the order of the results.
BAND_NAMES = ("-2σ", "-1σ", "median", "+1σ", "+2σ")


@dataclass(frozen=True)
class Range:
    """The least and the greatest value that is not excluded, with their Monte Carlo errors."""

    lower: Low
    upper: High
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

    Attributes:
        poi: The coefficient.
        cl: The confidence level.
        test_stat: The test statistic: "t", "qtilde" or "q".
        observed: The ``lower`` and ``upper`` limit, with their Monte Carlo errors ``lower_error``
            and ``upper_error``. A side without a limit is infinite.
        expected: The limits at −2σ, −1σ, the median, +1σ and +2σ of CLs under the SM; empty if they
            were skipped.
        asimov: The limits on SM Asimov data, or None. For a two-sided statistic they differ from
            the median.
        distribution: The name of the distribution of q that was used.
        scan: CLs, ``observed`` and ``expected``, at the scanned ``values``.
        complete: Whether no accepted value can lie beyond a limit. That can be
            shown only for a polynomial Gaussian measurement.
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

    def _sheets(self, form: str) -> Iterator[Sheet]:
        width = tables.resolution([self.observed.lower, self.observed.upper])
        lines = {
            "observed": None if self.blind else self.observed,
            **{f"expected {at}": one for at, one in zip(BAND_NAMES, self.expected, strict=False)},
            "on Asimov data": self.asimov,
        }
        keys = {"coefficient": Name(self.poi), "CL": Level(self.cl), "statistic": self.test_stat}
        rows = [
            {**keys, "limit": name}
            | {"allowed": Set([(r.lower, r.upper)], width, [(r.lower_error, r.upper_error)])}
            for name, r in lines.items()
            if r is not None
        ]
        text = "CLs limits: the outermost values that are not excluded."
        yield Sheet("CLs limits", text, [*keys, "limit"], rows, list(keys))
