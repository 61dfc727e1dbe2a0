"""The Asimov constants, and their table."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyhf_eft.results import tables
from pyhf_eft.results.base import NOT_IN_JSON, QDistribution, Result
from pyhf_eft.results.tables import Table


@dataclass(frozen=True, kw_only=True, repr=False)
class Constants(Result):
    """The constants at one point, with the nuisance parameters profiled.

    ``L``, ``N``, ``sigma_c2`` and ``sigma_c2_scan`` are numbers for one coefficient, and tuples
    with one entry each for several.
    """

    point: dict[str, float]
    #: For one coefficient: "linear", "quadratic", "single-direction", "linear+quadratic",
    #: "polynomial" or "none". For several, those joined by " x ", or "general" with cross terms.
    kind: str
    #: L̄ = √G(c, c) and N̄ = √G(c², c²): the lengths of the templates in standard deviations.
    L: Any
    N: Any
    #: The cosine between the two templates; None unless there are exactly two.
    rho: float | None
    #: The width of c² as 1/N̄, and by the paper's scan; None without a square term. The two
    #: agree in the Gaussian limit.
    sigma_c2: Any
    sigma_c2_scan: Any
    #: The information matrix G of the ``monomials``, and its rank.
    monomials: tuple[str, ...]
    information: tuple[tuple[float, ...], ...]
    rank: int
    #: How far non-linear nuisance parameters move the mean, in σ.
    mean_shift: float
    #: The count of one Poisson bin that is as far from Gaussian as this model.
    effective_events: float
    distribution: str
    #: That distribution itself, with ``sf``, ``isf`` and the rest.
    q_distribution: QDistribution = field(metadata=NOT_IN_JSON, compare=False)

    def _table(self) -> Table:
        def cell(value: Any) -> str:
            each = value if isinstance(value, tuple) else (value,)
            return ", ".join(tables.number(one, digits=4) for one in each)

        rows = [
            ["kind", self.kind],
            ["distribution", self.distribution],
            ["L", cell(self.L)],
            ["N", cell(self.N)],
            ["rho", cell(self.rho)],
            ["sigma_c2 (Hessian)", cell(self.sigma_c2)],
            ["sigma_c2 (scan)", cell(self.sigma_c2_scan)],
            ["rank", f"{self.rank} of {len(self.monomials)} monomials"],
            ["mean shift", f"{self.mean_shift:.3f}σ"],
            ["effective events", tables.number(self.effective_events, digits=2)],
        ]
        title = f"Asimov constants at {tables.assignments(self.point)} {self._setting()}"
        return Table(title, [], rows, self.warnings)
