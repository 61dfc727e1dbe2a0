"""The test of one point, and its table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pyhf_eft.results import tables
from pyhf_eft.results.base import (
    NOT_IN_JSON,
    High,
    QDistribution,
    Result,
    pvalue_cells,
    significance_of,
)
from pyhf_eft.results.sheet import LATEX, Sheet, probability
from pyhf_eft.results.tail import Tail, tail_of


@dataclass(frozen=True, kw_only=True, repr=False)
class PointTest(Result):
    """The two-sided test of a point.

    Attributes:
        point: The tested value of each coefficient.
        q: The test statistic; infinite outside the model.
        pvalue: P(q ≥ observed), which is pyhf's CLs+b.
        pvalue_error: The Monte Carlo error of the p-value.
        pvalue_is_bound: Whether the toys ran out, so that ``pvalue`` and ``cls`` are only upper
            bounds. With plain toys they hold at 95% confidence.
        significance: Φ⁻¹(1 − ``pvalue``), one-sided as in a claim of discovery.
        wilks_pvalue: The p-value by χ² with one degree of freedom for each tested coefficient.
        clb: P(q ≥ observed) under the SM; None where the remarks say why.
        cls: ``pvalue`` over ``clb``, at most 1; None if ``clb`` is None.
        best_fit: The fitted tested and profiled coefficients; NaN along a flat direction.
        distribution: The name of the distribution of q.
        q_distribution: The distribution of q, with ``sf``, ``isf`` and the rest; None in a loaded
            result.
        tail: In a loaded result, the saved curve of ``pvalue`` against ``q``, if there is one.
        complete: Whether q rests on minima that are provably the lowest. That can be
            shown only for a polynomial Gaussian measurement.
    """

    _type = "test"

    point: dict[str, float]
    q: High
    pvalue: float
    pvalue_error: float
    wilks_pvalue: float
    clb: float | None
    cls: float | None
    best_fit: dict[str, float]
    distribution: str
    q_distribution: QDistribution | None = field(default=None, metadata=NOT_IN_JSON, compare=False)
    tail: Tail | None = field(default=None, compare=False)
    complete: bool = False
    pvalue_is_bound: bool = False
    significance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "significance", significance_of(self.pvalue))

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, with the ``tail`` in place of ``q_distribution``."""
        return Result.to_dict(replace(self, tail=self._tail()))

    def _tail(self, for_plot: bool = False) -> Tail | None:
        if self.q_distribution is None:
            return self.tail
        return tail_of(self.q_distribution, len(self.point), len(self.profiled), self.q, for_plot)

    def _sheets(self, form: str) -> Iterator[Sheet]:
        is_bound = self.pvalue_is_bound and self.cls is not None and self.cls < 1
        row = {
            "point": tables.assignments(self.point),
            "q": self.q,
            **pvalue_cells(self),
            "Wilks p-value": self.wilks_pvalue,
            "CLb": self.clb,
            "CLs": probability(self.cls, 0.0, is_bound),
        }
        if form != LATEX:
            row |= {
                "best fit": tables.assignments(self.best_fit),
                "distribution": self.distribution,
            }
        yield Sheet("Tests", "Two-sided tests of points.", ["point"], [row], is_upright=True)
