"""The Asimov constants, and their table."""

from __future__ import annotations

from collections.abc import Iterator, Sized
from dataclasses import dataclass, field, replace
from typing import Any

from pyhf_eft.results.base import NOT_IN_JSON, High, QDistribution, Result
from pyhf_eft.results.sheet import LATEX, Name, Rounded, Sheet
from pyhf_eft.results.tail import Tail, tail_of


@dataclass(frozen=True, kw_only=True, repr=False)
class Constants(Result):
    """The constants at one point, with the nuisance parameters profiled.

    ``L``, ``N``, ``sigma_c2`` and ``sigma_c2_scan`` are numbers for one coefficient, and tuples
    with one entry each for several.

    Attributes:
        point: The value of each coefficient.
        kind: For one coefficient: "linear", "quadratic", "single-direction", "linear+quadratic",
            "polynomial", "ratio" or "none". For several, those joined by " x ", or "general" with
            cross terms.
        L: L̄ = √G(c, c), the length of the linear template in standard deviations.
        N: N̄ = √G(c², c²), the length of the square template.
        rho: The cosine between the two templates; None unless there are exactly two.
        sigma_c2: The width of c² as 1/N̄; None without a square term.
        sigma_c2_scan: The width of c² by the paper's scan. It is 1/N̄ in the Gaussian limit.
        monomials: The terms, in the order of ``information``.
        information: The information matrix G of the monomials.
        rank: The rank of G.
        mean_shift: How far non-linear nuisance parameters move the mean, in σ.
        effective_events: The count of one Poisson bin that is as far from Gaussian as this model.
        distribution: The name of the distribution of q.
        q_distribution: The distribution of q, with ``sf``, ``isf`` and the rest; None in a loaded
            result.
        tail: In a loaded result, the saved curve of ``pvalue`` against ``q``, if there is one.
    """

    _type = "asimov"

    point: dict[str, float]
    kind: str
    L: Any
    N: Any
    rho: float | None
    sigma_c2: Any
    sigma_c2_scan: Any
    monomials: tuple[str, ...]
    information: tuple[tuple[float, ...], ...]
    rank: int
    mean_shift: float
    effective_events: High
    distribution: str
    q_distribution: QDistribution | None = field(default=None, metadata=NOT_IN_JSON, compare=False)
    tail: Tail | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, with the ``tail`` in place of ``q_distribution``."""
        return Result.to_dict(replace(self, tail=self._tail()))

    def _tail(self, for_plot: bool = False) -> Tail | None:
        if self.q_distribution is None:
            return self.tail
        return tail_of(self.q_distribution, len(self.point), len(self.profiled), 0.0, for_plot)

    def _parallel_lists(self) -> list[tuple[Sized, ...]]:
        constants = self.L, self.N, self.sigma_c2, self.sigma_c2_scan
        return [(self.point, *(each for each in constants if isinstance(each, tuple)))]

    def _sheets(self, form: str) -> Iterator[Sheet]:
        own = {"L": self.L, "N": self.N, "width of square": self.sigma_c2}
        shared: dict[str, Any] = {"rho": self.rho}
        if form != LATEX:
            own["width by scan"] = self.sigma_c2_scan
            shared |= {
                "distribution": self.distribution,
                "rank": self.rank,
                "mean shift": Rounded(self.mean_shift, 0.1),
                "effective events": Rounded(self.effective_events, 10 * self.effective_events),
            }
        rows = [
            {"coefficient": Name(name), "value": value, "case": self.kind}
            | {key: each[index] if isinstance(each, tuple) else each for key, each in own.items()}
            | shared
            for index, (name, value) in enumerate(self.point.items())
        ]
        text, keys = "The Asimov constants.", ["coefficient", "value"]
        yield Sheet("Asimov constants", text, keys, rows, is_upright=True)
