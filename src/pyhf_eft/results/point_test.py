"""The test of one point, and its table."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyhf_eft.results import tables
from pyhf_eft.results.base import NOT_IN_JSON, QDistribution, Result
from pyhf_eft.results.tables import Table


@dataclass(frozen=True, kw_only=True, repr=False)
class PointTest(Result):
    """The two-sided test of a point. ``q`` is infinite outside the model."""

    point: dict[str, float]
    q: float
    #: P(q ≥ observed), which is pyhf's CLs+b, and its Monte Carlo error.
    pvalue: float
    pvalue_error: float
    #: By χ² with one degree of freedom for each tested coefficient.
    wilks_pvalue: float
    #: None where the warnings say why.
    clb: float | None
    cls: float | None
    #: Of the tested and the profiled coefficients.
    best_fit: dict[str, float]
    distribution: str
    #: That distribution itself, with ``sf``, ``isf`` and the rest.
    q_distribution: QDistribution = field(metadata=NOT_IN_JSON, compare=False)

    def _table(self) -> Table:
        rows = [
            ["q", tables.number(self.q, digits=4)],
            ["p-value", tables.number(self.pvalue, self.pvalue_error)],
            ["Wilks p-value", tables.number(self.wilks_pvalue)],
            ["CLb", tables.number(self.clb)],
            ["CLs", tables.number(self.cls)],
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
