"""The test of one point, and its table."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyhf_eft.results import tables
from pyhf_eft.results.base import NOT_IN_JSON, QDistribution, Result, jsonable, significance_of
from pyhf_eft.results.tables import Table
from pyhf_eft.results.tail import Tail, tail_of


@dataclass(frozen=True, kw_only=True, repr=False)
class PointTest(Result):
    """The two-sided test of a point.

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

    Attributes:
        point: The tested value of each coefficient.
        q: The test statistic; infinite outside the model.
        pvalue: P(q ≥ observed), which is pyhf's CLs+b.
        pvalue_error: The Monte Carlo error of the p-value.
        pvalue_is_bound: Whether the toys ran out, so that ``pvalue`` and ``cls`` are only upper
            bounds. With plain toys they hold at 95% confidence.
        significance: Φ⁻¹(1 − ``pvalue``), one-sided as in a claim of discovery.
        wilks_pvalue: The p-value by χ² with one degree of freedom for each tested coefficient.
        clb: P(q ≥ observed) under the SM; None where the warnings say why.
        cls: ``pvalue`` over ``clb``, at most 1; None if ``clb`` is None.
        best_fit: The fitted tested and profiled coefficients; NaN along a flat direction.
        distribution: The name of the distribution of q.
        q_distribution: The distribution of q, with ``sf``, ``isf`` and the rest; None in a loaded
            result.
        tail: In a loaded result, the saved curve of ``pvalue`` against ``q``, if there is one.
        complete: Whether q rests on minima that are provably the lowest. That can be
            shown only for a polynomial Gaussian measurement.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.test_point(workspace.data(model), model, {"c": 0.0})
        >>> round(result.pvalue, 4), round(float(result.q_distribution.isf(0.05)), 2)
        (0.0228, 2.71)
    """

    _type = "test"

    point: dict[str, float]
    q: float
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
        return {**super().to_dict(), "tail": jsonable(self._tail())}

    def _tail(self, for_plot: bool = False) -> Tail | None:
        if self.q_distribution is None:
            return self.tail
        return tail_of(self.q_distribution, len(self.point), len(self.profiled), self.q, for_plot)

    @property
    def _cls_is_bound(self) -> bool:
        return self.pvalue_is_bound and self.cls is not None and self.cls < 1

    def _table(self) -> Table:
        rows = [
            ["q", tables.number(self.q, digits=4)],
            ["p-value", tables.probability(self.pvalue, self.pvalue_error, self.pvalue_is_bound)],
            ["significance", tables.sigmas(self.significance, self.pvalue_is_bound)],
            ["Wilks p-value", tables.number(self.wilks_pvalue)],
            ["CLb", tables.number(self.clb)],
            ["CLs", tables.probability(self.cls, 0.0, self._cls_is_bound)],
            ["best fit", tables.assignments(self.best_fit)],
            ["distribution", self.distribution],
        ]
        return Table(
            f"Test of {tables.assignments(self.point)} {self._setting()}",
            [],
            rows,
            self.warnings,
            self._notes(),
        )
