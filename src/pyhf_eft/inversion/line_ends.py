"""From a statistic and a scan to the ends of a set or a limit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from scipy import special

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.fitting.negative_yields import negative_ranges
from pyhf_eft.hypothesis.asymptotic import ROUGH
from pyhf_eft.hypothesis.statistic import Estimate, Statistic
from pyhf_eft.inversion.line_crossings import Choice, Crossings, exact_crossings, sampled_crossings
from pyhf_eft.inversion.line_scan import Scan, point_of
from pyhf_eft.polynomial import Array

Quantity = Callable[[Statistic, Array], Estimate]


class Inversion:
    """Finds crossings, with a cheap asymptotic approximation where the distribution is sampled."""

    def __init__(self, statistic: Statistic, tick: Callable[[], object]) -> None:
        method = statistic.method
        self.statistic, self._tick = statistic, tick
        name = "asymptotic" if method.name == "toys" else method.name
        self.approximation = statistic.with_method(
            replace(method, name=name, precision=max(ROUGH, method.precision))
        )
        self._wilks = statistic.with_method(replace(method, name="wilks"))
        #: What went wrong on the way.
        self.notes: list[str] = []

    @property
    def distribution(self) -> str:
        """The names of the distributions used."""
        return ", ".join(sorted(self.statistic.names or self.approximation.names))

    def approximately(self, quantity: Quantity, c: float) -> Estimate:
        """The quantity by the approximation, which is the statistic itself where that is exact."""
        self._tick()
        try:
            return quantity(self.approximation, point_of(c))
        except AsymptoticsError as error:
            if self.statistic.method.name == "toys":
                return quantity(self._wilks, point_of(c))
            self._gap = error
            return Estimate(math.nan)

    def crossings(
        self, quantity: Quantity, nodes: Sequence[float], size: float, choose: Choice = list
    ) -> Crossings:
        """Where the quantity crosses ``size``."""
        values = {c: self.approximately(quantity, c) for c in nodes}
        if sum(math.isnan(estimate.value) for estimate in values.values()) > 2:
            # Single values, where a yield just touches 0, can be stepped over; ranges cannot.
            raise self._gap

        def approximation(c: float) -> Estimate:
            return values.get(c) or self.approximately(quantity, c)

        def costly(c: float) -> Estimate:
            self._tick()
            return quantity(self.statistic, point_of(c))

        if self.statistic.method.name == "toys" or self.approximation.sampled:
            found = sampled_crossings(costly, approximation, nodes, size, choose)
            if not found.settled:
                self.notes.append(
                    "The search for an end did not settle within its Monte Carlo error. The "
                    "p-value may jump there, as it does for small counts."
                )
            return found
        return exact_crossings(approximation, nodes, size, choose)

    def critical(self, c: float, size: float) -> float:
        """The approximation's critical value of q; NaN outside the model."""
        if math.isinf(self.approximation.observed(point_of(c))):
            return math.nan
        return self.approximately(
            lambda s, point: Estimate(float(s.distribution(point).isf(size))), c
        ).value


def bounded_pvalue(ceiling: float) -> Quantity:
    """The p-value; beyond √q = ``ceiling``, its χ² upper bound if sampling would be needed."""

    def quantity(statistic: Statistic, point: Array) -> Estimate:
        q, rank = statistic.observed(point), len(statistic.profile.best.information.root)
        if (
            q > ceiling**2
            and statistic.method.name != "toys"
            and statistic.distribution(point).sampled
        ):
            return Estimate(float(special.chdtrc(rank, q)))
        return statistic.pvalue(point)

    return quantity


class Boundary(NamedTuple):
    """An end of a piece: a "crossing", a "bound", the "edge" of the model, or "unbounded"."""

    value: float
    error: float
    kind: str


def boundaries(found: Crossings, scan: Scan) -> list[Boundary]:
    """The crossings, with the ends of the scan where those are accepted."""
    ends = [
        Boundary(float(c), 0.0, "edge")
        if scan.at_edge(c)
        else Boundary(float(c), error, "crossing")
        for c, error in found.ends
    ]
    low, high = (
        [Boundary(node if side == "bound" else infinity, 0.0, side)] * accepted
        for accepted, side, node, infinity in zip(
            found.accepted,
            scan.sides,
            (scan.nodes[0], scan.nodes[-1]),
            (-math.inf, math.inf),
            strict=True,
        )
    )
    return [*low, *ends, *high]


def boundary_warnings(inversion: Inversion, ends: Sequence[Boundary], what: str) -> list[str]:
    """Say which ends are not plain crossings, and where the model ends if that is near them."""
    profile, messages = inversion.statistic.profile, list(inversion.notes)
    name = profile.problem.tested[0]
    for end in ends:
        if end.kind == "unbounded":
            messages.append(
                f"The {what} of {name} is unbounded {'below' if end.value < 0 else 'above'}."
            )
        elif end.kind == "bound":
            messages.append(f"The {what} of {name} ends at its bound, {end.value:g}.")
        elif end.kind == "edge":
            messages.append(
                f"The {what} of {name} ends at {end.value:.4g}, where a yield reaches 0."
            )
    values = [float(profile.best.c[0]), *(end.value for end in ends if math.isfinite(end.value))]
    low, high = min(values), max(values)
    return messages + [
        f"The yield in bin {where} turns negative for {name} between {left:.4g} and {right:.4g} "
        "(with all else at the best fit). Values with a negative yield are outside the model."
        for left, right, where in negative_ranges(profile.problem, profile.best)
        if right > low - 3 * (high - low) and left < high + 3 * (high - low)
    ]
