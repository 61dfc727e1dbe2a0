"""Find the ends of a set or a limit on a scan, by the method that suits the statistic.

It also tells the kinds of end apart, and words the remarks on them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from scipy import special

from pyhf_eft.distributions.base import Estimate
from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.fitting.negative_yields import negative_ranges
from pyhf_eft.hypothesis.calibrations import WILKS
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.moving import has_jumps
from pyhf_eft.inversion.line_crossings import Crossings, exact_crossings
from pyhf_eft.inversion.line_guide import Costly, Guide
from pyhf_eft.inversion.line_pooled import pooled_crossings
from pyhf_eft.inversion.line_sampled import sampled_crossings
from pyhf_eft.inversion.line_scan import Scan, path_length, point_of
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, warning

Quantity = Callable[[Statistic, Array], Estimate]


#: A note mentions a yield that turns negative within this many widths of the set. Farther out it
#: is unlikely to affect the result, and any yield that is linear in the coefficient turns negative
#: somewhere.
_MAX_NEGATIVE_YIELD_DISTANCE = 3.0
#: The most nodes without an asymptotic p-value that are skipped. A yield can touch 0 at one value
#: on each side, but more such nodes suggest a whole range, and raise an error.
_MAX_NODES_WITHOUT_PVALUE = 2


class Inversion:
    """Finds where a statistic's p-value or CLs crosses a level.

    If it is noisy, a cheap approximation guides the search. That is the asymptotic distribution,
    with few samples if it must be sampled. With profiled coefficients even that is costly, and
    Wilks's distribution takes its place.
    """

    def __init__(self, statistic: Statistic) -> None:
        self.statistic, self._rough = statistic, statistic.rough()
        self._wilks, self._has_toys = statistic.using(WILKS), statistic.calibration.has_toys
        self.approximation = self._rough.using(statistic.calibration.without_toys)
        self._by_wilks = bool(statistic.problem.profiled) and self._is_sampled()
        if self._by_wilks:
            self.approximation = self._wilks
        self._visited: dict[float, bool] = {}
        self._length = functools.cache(functools.partial(path_length, statistic.profile))
        #: The warnings about the searches so far.
        self.warnings: list[Remark] = []

    @property
    def is_noisy(self) -> bool:
        """Whether the p-values met so far have a Monte Carlo error."""
        return self._has_toys or self._by_wilks or self.approximation.sampled

    @property
    def distribution(self) -> str:
        """The names of the distributions used."""
        return "toys" if self._has_toys else self.statistic.names or self.approximation.names

    def approximately(self, quantity: Quantity, c: float) -> Estimate:
        """The quantity by the approximation, which is the statistic itself where that is exact."""
        try:
            return quantity(self.approximation, point_of(c))
        except AsymptoticsError as error:
            if self._has_toys:
                return quantity(self._wilks, point_of(c))
            self._gap = error
            return Estimate(math.nan)

    def crossings(
        self,
        quantity: Quantity,
        nodes: Sequence[float],
        size: float,
        side: int = 0,
        share: float | None = None,
    ) -> Crossings:
        """Return where the quantity crosses ``size``; with ``side`` = ±1, only the outermost place.

        An expected quantity gets only a ``share`` of the toys. The crossings of a set, which has no
        ``side``, agree with the p-value of the SM that is printed beside them.
        """

        def choose(cells: list[int]) -> list[int]:
            return cells[-1:] if side > 0 else cells[:1] if side < 0 else cells

        statistic = self.statistic.for_expected_limit(share) if share else self.statistic
        values = {c: self.approximately(quantity, c) for c in nodes}
        if sum(math.isnan(one.value) for one in values.values()) > _MAX_NODES_WITHOUT_PVALUE:
            raise self._gap

        def approximation(c: float) -> Estimate:
            return values.get(c) or self.approximately(quantity, c)

        if not self.is_noisy:
            return exact_crossings(approximation, nodes, size, choose)
        pinned = [0.0] if not side and 0.0 in nodes and not math.isnan(values[0.0].value) else []
        # An expected limit fits so few toys that a rough p-value would save nothing.
        has_few_toys = self._has_toys and statistic.effort.is_expected
        rough = statistic if has_few_toys else self._rough

        def evaluate(c: float, full: bool) -> Estimate:
            if full and not self._has_toys:
                statistic.profile.search_thoroughly(point_of(c))
            return quantity(statistic if full else rough, point_of(c))

        progress, is_even = statistic.runner.progress, statistic.problem.is_even
        costly = Costly(
            evaluate, progress, is_even, self._by_wilks, self._visited, self._length, pinned
        )
        guide = Guide(costly, approximation, nodes, size)
        if self._has_toys:
            may_jump = any(has_jumps(statistic.profile.at(point_of(c))) for c in nodes)
            found = pooled_crossings(guide, choose, statistic.aimed_error(size), may_jump)
        else:
            found = sampled_crossings(guide, choose)
        if not found.settled:
            cause = (
                f"The search for an end of {statistic.problem.tested[0]} did not settle within its "
                "Monte Carlo error, so the p-value may jump there."
            )
            self.warnings.append(warning("unsettled", cause, "Test values on both sides of it."))
        return found

    def critical(self, c: float, size: float) -> float:
        """The approximation's critical value of q; NaN outside the model."""
        if math.isinf(self.statistic.observed(point_of(c))):
            return math.nan
        return self.approximately(
            lambda s, point: Estimate(float(s.distribution(point).isf(size))), c
        ).value

    def _is_sampled(self) -> bool:
        try:
            return self.approximation.distribution(self.statistic.profile.best.c[:1]).sampled
        except AsymptoticsError:
            return True


def bounded_pvalue(max_root_q: float) -> Quantity:
    """Return the p-value as a quantity, with a χ² upper bound in place of costly sampling far out.

    The bound is used beyond √q = ``max_root_q``, where it already excludes the point.
    """

    def quantity(statistic: Statistic, point: Array) -> Estimate:
        q = statistic.observed(point)
        is_far = q > max_root_q**2 and not statistic.calibration.has_toys
        if is_far and statistic.distribution(point).sampled:
            return Estimate(float(special.chdtrc(len(statistic.profile.best.information.root), q)))
        return statistic.pvalue(point)

    return quantity


class Boundary(NamedTuple):
    """An end of a piece: a "crossing", a "bound", the "edge" of the model, or "unbounded"."""

    value: float
    error: float
    kind: str
    #: If the toys ran out at this end, the upper bound on the probability that they give; otherwise
    #: 0.
    bound: float = 0.0


def boundaries(found: Crossings, scan: Scan) -> list[Boundary]:
    """The crossings, with the ends of the scan where those are accepted."""
    ends = [
        Boundary(float(c), 0.0, "edge")
        if scan.at_edge(c)
        else Boundary(float(c), math.hypot(error, scan.search_error(c)), "crossing", bound)
        for c, error, bound in found.ends
    ]
    if found.accepted[0]:
        ends.insert(
            0,
            Boundary(scan.nodes[0] if scan.sides[0] == "bound" else -math.inf, 0.0, scan.sides[0]),
        )
    if found.accepted[1]:
        ends.append(
            Boundary(scan.nodes[-1] if scan.sides[1] == "bound" else math.inf, 0.0, scan.sides[1])
        )
    return ends


def end_remarks(ends: Sequence[Boundary], what: str) -> list[Remark]:
    """Say which ends of ``what``, such as "set of c", are not plain crossings."""
    remarks, sides = [], [end.value < 0 for end in ends if end.kind == "unbounded"]
    if sides:
        where = " and ".join("below" if is_below else "above" for is_below in sides)
        advice = "Profile fewer parameters, or add data that constrain it."
        remarks.append(warning("open end", f"The {what} is unbounded {where}.", advice, len(sides)))
    for end in ends:
        if end.kind == "edge":
            cause = f"The {what} ends at {end.value:.4g}, where a yield reaches 0."
            remarks.append(note("end at the edge", cause))
        # A bound at the SM only says that the coefficient has one sign.
        elif end.kind == "bound" and end.value:
            cause = f"The {what} ends at its bound, {end.value:g}."
            remarks.append(warning("open end", cause, "Widen the bound unless it is physical."))
    return remarks


def search_warnings(inversion: Inversion, scan: Scan) -> list[Remark]:
    """Say where the search for the ends gave up."""
    if scan.finished:
        return list(inversion.warnings)
    name = inversion.statistic.problem.tested[0]
    cause = (
        f"The scan of {name} stopped at its limit of {len(scan.nodes)} values, so a narrow "
        "piece or hole may be missed."
    )
    advice = f"State bounds on {name} to scan a smaller range."
    return [*inversion.warnings, warning("scan stopped", cause, advice)]


def scan_remarks(inversion: Inversion, scan: Scan, ends: Sequence[Boundary]) -> list[Remark]:
    """Say what went wrong in a scan, and where the model ends if that is near its ends."""
    profile, remarks = inversion.statistic.profile, search_warnings(inversion, scan)
    name = profile.problem.tested[0]
    values = [float(profile.best.c[0]), *(end.value for end in ends if math.isfinite(end.value))]
    low, high = min(values), max(values)
    for left, right, where in negative_ranges(profile.problem, profile.best):
        distance = max(left - high, low - right)
        if distance < _MAX_NEGATIVE_YIELD_DISTANCE * (high - low):
            text = (
                f"The yield in bin {where} turns negative for {name} between {left:.4g} and "
                f"{right:.4g} (with all else at the best fit). Values with a negative yield are "
                "outside the model."
            )
            remarks.append(note("negative yield", text, -distance))
    return remarks
