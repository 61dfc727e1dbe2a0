"""The confidence set {c : p(c) > 1 − CL} of one coefficient, by inverting the test.

Wilks's set is found from the same scan. The conditional fit at each end is searched thoroughly. If
that finds a lower minimum, or if an end of the scan is still accepted, the scan is repeated. So the
final ends agree with all the minima that are known.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyhf_eft.fitting.doubts import search_doubts
from pyhf_eft.fitting.profile import passes
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.hypothesis.auto import Chosen, choose, choose_without_noise, far_tail
from pyhf_eft.hypothesis.calibrations import GUARDED_TOYS, WILKS
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.inversion.line_crossings import Crossings, exact_crossings
from pyhf_eft.inversion.line_ends import (
    Boundary,
    Inversion,
    boundaries,
    bounded_pvalue,
    end_remarks,
    scan_remarks,
    search_warnings,
)
from pyhf_eft.inversion.line_scan import (
    SCAN_GROWTH,
    Scan,
    critical_root_q_bound,
    first_max_root_q,
    point_of,
)
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark
from pyhf_eft.results.kinds.interval import ProfileScan

#: The spacing of the scan in √q. A closer spacing costs more fits, but makes it likelier that a dip
#: of the significance toward the level shows as a turning point; see ``line_crossings``.
_NODE_SPACING = 0.3


@dataclass(frozen=True)
class Sets:
    """Our set and Wilks's at one level, with the scan and the tests that found them."""

    size: float
    ours: list[Boundary]
    wilks: list[Boundary]
    crossings: Crossings
    inversion: Inversion
    scan: Scan

    @property
    def points(self) -> list[Array]:
        """The tested points that the set and the test of the SM rest on."""
        statistic = self.inversion.statistic
        values = [end.value for end in self.ours if end.kind in ("crossing", "edge")]
        if statistic.problem.allows(statistic.problem.sm):
            values.append(0.0)
        return [point_of(c) for c in values] or [statistic.profile.best.c[:1]]

    @property
    def complete(self) -> bool:
        """Whether the scan finished, and the list of minima that it starts from is complete."""
        return self.scan.finished and self.inversion.statistic.profile.found.complete

    def shortfalls(self) -> list[Remark]:
        """Return the warnings about the search itself."""
        statistic = self.inversion.statistic
        doubts = search_doubts(statistic.profile)
        return search_warnings(self.inversion, self.scan) + doubts + statistic.failures()

    def remarks(self) -> list[Remark]:
        """Return the remarks on the ends, on the scan, and on the statistic there."""
        statistic = self.inversion.statistic
        return [
            *end_remarks(self.ours, f"set of {statistic.problem.tested[0]}"),
            *scan_remarks(self.inversion, self.scan, self.ours),
            *statistic.remarks(self.points),
        ]

    def trace(self) -> ProfileScan:
        """q and its critical value along the scan."""
        ends = [end.value for end in self.ours if end.kind == "crossing"]
        is_noisy, values = self.inversion.is_noisy, sorted({*self.scan.nodes, *ends})
        q = np.array([self.inversion.statistic.observed(point_of(c)) for c in values])
        critical = np.array(
            [self.inversion.critical(c, self.size) / self.crossings.ratio(c) ** 2 for c in values]
        )
        # At each end the measured critical value equals q, so the approximate curve is shifted to
        # pass through those points.
        if ends and is_noisy:
            at = np.searchsorted(values, ends)
            critical += np.interp(values, ends, np.nan_to_num(q[at] - critical[at]))
        curves = tuple(q.tolist()), tuple(critical.tolist())
        return ProfileScan(tuple(values), *curves, is_noisy, tuple(ends) if is_noisy else ())


def find_sets(
    statistic: Statistic, levels: Sequence[float], preview: Preview | None = None
) -> Chosen[list[Sets]]:
    """Find the sets at each confidence level, from one scan."""
    known, sizes = _searched_sm(statistic), [1 - level for level in levels]

    def check(chosen: Statistic, found: list[Sets]) -> list[Concern]:
        # The p-value of the SM may come from toys even so, and the sets must agree with it.
        by_toys = chosen.using(GUARDED_TOYS)
        return _concerns(chosen, found) or [
            concern
            for concern in (far_tail(chosen) if known else [])
            if by_toys.pvalue(chosen.problem.sm).value > min(sizes)
        ]

    return choose(
        statistic.for_inversion(), lambda one: _sets(one, sizes), check, known, min(sizes), preview
    )


def find_smooth_set(statistic: Statistic, level: float) -> Chosen[list[Sets]]:
    """Find one set for comparison with others, so that ``auto`` takes a method without noise."""
    _searched_sm(statistic)
    return choose_without_noise(statistic, lambda one: _sets(one, [1 - level]), _concerns)


def _searched_sm(statistic: Statistic) -> list[Array]:
    """Search the fit at the SM thoroughly, and return that point if the bounds allow it."""
    problem = statistic.problem
    known = [problem.sm] if problem.allows(problem.sm) else []
    for point in known:
        statistic.profile.search_thoroughly(point)
    return known


def _concerns(statistic: Statistic, found: Sequence[Sets]) -> list[Concern]:
    return statistic.concerns(point for sets in found for point in sets.points)


def _sets(statistic: Statistic, sizes: Sequence[float]) -> list[Sets]:
    profile, inversion, wilks = statistic.profile, Inversion(statistic), statistic.using(WILKS)
    height, pvalue = (
        first_max_root_q(profile, min(sizes)),
        bounded_pvalue(critical_root_q_bound(profile, min(sizes))),
    )
    for _ in passes():
        scan = Scan(profile, height, _NODE_SPACING, statistic.runner.progress)
        revision = profile.revision
        theirs = [
            exact_crossings(lambda c: wilks.pvalue(point_of(c)), scan.nodes, s) for s in sizes
        ]
        _search_thoroughly(statistic, theirs)
        # A lower minimum changes q, and a new one needs nodes, so either means another pass.
        if profile.revision != revision or scan.misses_minima():
            continue
        ours = [inversion.crossings(pvalue, scan.nodes, size) for size in sizes]
        _search_thoroughly(statistic, ours)
        if not all(scan.encloses(found.accepted) for found in ours):
            height *= SCAN_GROWTH
        elif profile.revision == revision and not scan.misses_minima():
            break
    return [
        Sets(size, boundaries(a, scan), boundaries(b, scan), a, inversion, scan)
        for size, a, b in zip(sizes, ours, theirs, strict=True)
    ]


def _search_thoroughly(statistic: Statistic, crossings: Sequence[Crossings]) -> None:
    """Run a global search of the conditional fit at each end."""
    points = [point_of(end.value) for found in crossings for end in found.ends]
    statistic.profile.fit_all(points)
    for point in points:
        statistic.profile.search_thoroughly(point)
