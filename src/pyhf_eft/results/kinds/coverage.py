"""Coverage measured in toys, and its table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from pyhf_eft.results import tables
from pyhf_eft.results.base import Result
from pyhf_eft.results.sheet import (
    Level,
    Measured,
    Sheet,
)


@dataclass(frozen=True)
class PointCoverage:
    """The share of toys whose set contains the generating point, at one level."""

    point: dict[str, float]
    cl: float
    #: The number of toys that were generated.
    toys: int
    #: The number of toys that are left out because a fit failed.
    failed: int
    #: The coverage of the method ``asymptotic``. Like ``corrected_coverage``, it is None where no
    #: asymptotic distribution exists.
    coverage: float | None
    corrected_coverage: float | None
    wilks_coverage: float
    #: The binomial error of ``coverage``. The next two fields are those of the other methods.
    error: float | None
    corrected_error: float | None
    wilks_error: float
    #: The critical value of q that the toys give.
    critical: float
    distribution: str
    #: What an asymptotic result at this point warns of.
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Histogram:
    """The probability of each bin of q at one point, in the toys and by each method."""

    point: dict[str, float]
    #: The first bin includes q = 0. What lies above the last edge is left out.
    edges: tuple[float, ...]
    counts: tuple[int, ...]
    total: int
    predicted: dict[str, tuple[float, ...]]


@dataclass(frozen=True, kw_only=True, repr=False)
class Coverage(Result):
    """The coverage at each point and level, and the distribution of q at each point.

    Attributes:
        results: For each ``point`` and ``cl``: the share of the toys whose set holds the point, as
            ``coverage``, ``corrected_coverage`` and ``wilks_coverage`` with their errors; the
            numbers of ``toys`` and of ``failed`` ones; and the toys' ``critical`` value of q.
        histograms: For each point: the ``counts`` of q between ``edges``, and the shares that each
            method ``predicted``.
        refit: Whether each toy was judged by the distribution at its own fit.
    """

    _type = "coverage"

    results: tuple[PointCoverage, ...]
    histograms: tuple[Histogram, ...]
    refit: bool

    def _sheets(self, form: str) -> Iterator[Sheet]:
        rows = [
            {
                "point": tables.assignments(one.point),
                "CL": Level(one.cl),
                "Wilks": Measured(one.wilks_coverage, one.wilks_error),
                "asymptotic": Measured(one.coverage, one.error),
                "corrected": Measured(one.corrected_coverage, one.corrected_error),
                "toys": one.toys,
                "failed": one.failed,
                "warned": "yes" if one.warnings else "no",
            }
            for one in self.results
        ]
        yield Sheet("Coverage", "The coverage of each method in toys.", ["point", "CL"], rows)
