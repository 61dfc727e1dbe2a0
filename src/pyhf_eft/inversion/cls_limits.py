"""Find the CLs limits: the outermost values at which CLs falls to the level.

CLs = CLs+b / CLb is that of A. L. Read, J. Phys. G 28 (2002) 2693. The scan covers the low parts of
the profile of the data, and those of the SM Asimov data, since CLs can be large in both. A *line*
is the observed CLs, or one of the five expected ones, as a function of the coefficient. Each line
is followed inward from the ends of the scan. Values inside a limit may be excluded too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pyhf_eft.fitting.doubts import search_doubts
from pyhf_eft.fitting.profile import passes
from pyhf_eft.hypothesis.auto import Chosen, choose
from pyhf_eft.hypothesis.cls import BAND
from pyhf_eft.hypothesis.statistic import Statistic, share_of_line, significance
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.inversion.line_ends import (
    Boundary,
    Inversion,
    Quantity,
    boundaries,
    end_remarks,
    scan_remarks,
    search_warnings,
)
from pyhf_eft.inversion.line_scan import SCAN_GROWTH, Scan, first_max_root_q, point_of
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, warning
from pyhf_eft.results.kinds.limit import BAND_NAMES, CLsScan, Range

#: The spacing of the scan in √q. Only the outermost crossings count, so it is wider than for a set.
_NODE_SPACING = 0.8
#: A limit warns if CLb is below this. The data then differ from the SM by over 3σ too.
_MIN_USUAL_CLB = 0.001
#: The scan of the Asimov data goes this much higher in √q, which is where the +2σ line lies.
_BAND_ROOT_Q_MARGIN = 2.0
#: The share of its toys that ``auto`` spends on the distribution under the SM. At a 95% limit CLb
#: is twenty times CLs+b, so with plain toys this share would add at most a third to the variance of
#: CLs.
_SM_TOY_SHARE = 0.15
#: The weight in the progress bar of one line on one side. One p-value has the weight 1, and a line
#: usually needs one or two.
_LINE_PROGRESS_WEIGHT = 1.5
#: An approximation is scaled up from no less than this significance, since it may be 0 at a limit.
_MIN_SIGNIFICANCE = 0.05
#: The names of the lines in warnings, in the order of the results.
_LINE_NAMES = ("observed", *BAND_NAMES)
_MEDIAN_LINE = 3


@dataclass(frozen=True)
class Limits:
    """The limits of one search. ``ranges`` has the observed range, and then those of the band."""

    ranges: list[Range]
    scan: CLsScan
    distribution: str
    remarks: list[Remark]
    #: ``points`` holds the finite observed limits and the SM. ``ends`` holds the observed and the
    #: median limits at which CLs crosses the level.
    points: list[Array]
    ends: list[Array]
    #: Whether the scans finished, and the lists of minima of the data and of the Asimov data are
    #: complete; see ``Found.complete``.
    complete: bool
    #: The warnings about the search itself. They are part of ``remarks`` too.
    shortfalls: list[Remark]


def find_limits(
    statistic: Statistic, size: float, expected: bool, side: int = 0, preview: Preview | None = None
) -> Chosen[Limits]:
    """Find where CLs falls to ``size``. ``side`` = ±1 asks for one sign, and leaves the other 0."""
    problem = statistic.problem
    # This raises an error at once if the SM is outside the model.
    statistic.truth(problem.sm)
    total = _LINE_PROGRESS_WEIGHT * (len(_LINE_NAMES) if expected else 1) * (1 if side else 2)
    with statistic.runner.progress.stage(f"limits on {problem.tested[0]}", total):
        return choose(
            statistic.for_inversion().using(sm_share=_SM_TOY_SHARE, least_cls=size / 2),
            lambda chosen: _limits(chosen, size, expected, side),
            lambda chosen, found: chosen.concerns(found.points, found.ends),
            [problem.sm],
            size,
            preview,
        )


def _limits(statistic: Statistic, size: float, expected: bool, side: int) -> Limits:
    profile, progress = statistic.profile, statistic.runner.progress
    profile.search_thoroughly(statistic.problem.sm)
    inversion, max_root_q = Inversion(statistic), first_max_root_q(profile, size)
    for _ in passes():
        scan = Scan(profile, max_root_q, _NODE_SPACING, progress)
        # CLs is large wherever the prediction is near that of the SM, however badly both fit.
        reach = _BAND_ROOT_Q_MARGIN if expected else 0.0
        asimov = statistic.asimov
        scan.cover(Scan(asimov, max_root_q + reach, _NODE_SPACING, progress))
        revisions = profile.revision, asimov.revision
        halves = [
            [c for c in scan.nodes if sign * c >= 0][::-sign] for sign in (-1, 1) if side != -sign
        ]
        # The band is searched from its widest line to its narrowest, so that a scan which is too
        # short shows early.
        ends: list[list[Boundary]] = []
        for nsigma in [None, *BAND[::-1]] if expected else [None]:
            ends.insert(1, pair := _ends(inversion, scan, nsigma, halves, size))
            if len(pair) < len(halves):
                break
        # CLs rests on the fit to the Asimov data as well as on that to the observed ones.
        for end in ends[0]:
            if end.kind == "crossing":
                profile.search_thoroughly(point_of(end.value))
                asimov.search_thoroughly(point_of(end.value))
        if any(len(pair) < len(halves) for pair in ends):
            max_root_q *= SCAN_GROWTH
        # A lower minimum changes q, and a new one needs nodes, so either means another pass.
        elif (profile.revision, asimov.revision) == revisions and not scan.misses_minima():
            break
    # Lines of the band that are equal within their errors could come out in the wrong order.
    by_side = (sorted(one, key=lambda end: abs(end.value)) for one in zip(*ends[1:], strict=True))
    ends[1:] = map(list, zip(*by_side, strict=True))
    crossings = {end.value for pair in ends for end in pair if end.kind == "crossing"}
    values = sorted({c for half in halves for c in half} | crossings)
    lines = [partial(Statistic.cls, nsigma=nsigma) for nsigma in (None, *BAND)][: len(ends)]
    observed, *band = (
        _curve(inversion, line, pair, values, size) for line, pair in zip(lines, ends, strict=True)
    )
    curves = [tuple(curve.tolist()) for curve in (observed, *np.sort(band, axis=0))]
    points = [point_of(end.value) for end in ends[0] if end.kind != "unbounded"]
    # The assumptions are checked at the observed and the median limits, which are the quoted ones.
    judged = [
        point_of(e.value) for pair in ends[::_MEDIAN_LINE] for e in pair if e.kind == "crossing"
    ]
    ran_out = _ran_out(ends, statistic)
    name = statistic.problem.tested[0]
    remarks = (
        _end_remarks(ends, name) + ran_out + statistic.remarks([*points, point_of(0.0)], judged)
    )
    remarks += scan_remarks(inversion, scan, [end for pair in ends for end in pair])
    if any(
        inversion.approximately(Statistic.clb, float(c[0])).value < _MIN_USUAL_CLB for c in points
    ):
        cause = (
            f"At the limit of {name} the data are unlikely under the SM too (CLb < "
            f"{_MIN_USUAL_CLB:g}), so CLs is a ratio of two far tails and can be very weak."
        )
        remarks.append(warning("low CLb", cause, "Check the goodness of fit."))
    nothing = Boundary(0.0, 0.0, "bound")
    pairs = [(nothing if side > 0 else pair[0], nothing if side < 0 else pair[-1]) for pair in ends]
    return Limits(
        ranges=[Range(low.value, high.value, low.error, high.error) for low, high in pairs],
        scan=CLsScan(tuple(values), curves[0], tuple(curves[1:])),
        distribution=inversion.distribution,
        remarks=remarks,
        points=[*points, point_of(0.0)],
        ends=judged,
        complete=scan.finished and profile.found.complete and statistic.asimov.found.complete,
        shortfalls=[
            *search_warnings(inversion, scan),
            *search_doubts(profile),
            *statistic.failures(),
            *ran_out,
        ],
    )


def _curve(
    inversion: Inversion, line: Quantity, ends: list[Boundary], values: list[float], size: float
) -> Array:
    """A line at the scanned values, which include its limits.

    A noisy line is drawn from its approximation, whose significance is scaled so that the curve
    meets the level at the limits.
    """
    curve = np.array([inversion.approximately(line, c).value for c in values])
    limits = [end.value for end in ends if end.kind == "crossing"]
    if not (limits and inversion.is_noisy):
        return curve
    sigmas = np.array(list(map(significance, curve)))
    ratios = significance(size) / np.maximum(np.interp(limits, values, sigmas), _MIN_SIGNIFICANCE)
    return 2 * special.ndtr(-sigmas * np.interp(values, limits, ratios))


def _end_remarks(ends: list[list[Boundary]], name: str) -> list[Remark]:
    """Say which ends are not plain crossings, for the first line that has such an end.

    If only the lines above the median are unbounded, the table shows that, and it limits nothing.
    """
    for number, (line, pair) in enumerate(zip(_LINE_NAMES, ends, strict=False)):
        if found := end_remarks(pair, f"{line} limit of {name}"):
            is_harmless = number > _MEDIAN_LINE and all(end.kind != "bound" for end in pair)
            return [note(one.kind, one.cause) for one in found] if is_harmless else found
    return []


def _ran_out(ends: list[list[Boundary]], statistic: Statistic) -> list[Remark]:
    """Say at which lines the toys were too few to locate a limit."""
    bounds = {
        line: max(end.bound for end in pair) for line, pair in zip(_LINE_NAMES, ends, strict=False)
    }
    if not any(bounds.values()):
        return []
    lines, worst = ", ".join(line for line, bound in bounds.items() if bound), max(bounds.values())
    shown = f"only that CLs is below {worst:.2g}" if worst < 1 else "no bound on CLs below 1"
    cause = (
        f"The toys ran out at the limit of {statistic.problem.tested[0]} ({lines}). They show "
        f"{shown} there, so that limit is an asymptotic estimate."
    )
    return [statistic.calibration.ran_out(cause)]


def _ends(
    inversion: Inversion,
    scan: Scan,
    nsigma: int | None,
    halves: list[list[float]],
    size: float,
) -> list[Boundary]:
    """Return the limits of one line that the scan encloses. An even model needs only one side."""
    if inversion.statistic.problem.is_even and len(halves) == 2:
        upper = _outermost(inversion, scan, nsigma, halves[1], size)
        return [upper._replace(value=-upper.value), upper] if upper else []
    found = (_outermost(inversion, scan, nsigma, half, size) for half in halves)
    return [end for end in found if end]


def _outermost(
    inversion: Inversion,
    scan: Scan,
    nsigma: int | None,
    inward: list[float],
    size: float,
) -> Boundary | None:
    """Return the first accepted value on the way in to the SM, or None if the scan is too short."""
    if len(inward) == 1:
        return Boundary(0.0, 0.0, "bound")
    upper = inward[0] > 0
    nodes, side = sorted(inward), 1 if upper else -1
    share = None if nsigma is None else share_of_line(nsigma)
    found = inversion.crossings(partial(Statistic.cls, nsigma=nsigma), nodes, size, side, share)
    accepted = (found.accepted[0] and not upper, found.accepted[1] and upper)
    if not scan.encloses(accepted):
        return None
    return boundaries(found._replace(accepted=accepted), scan)[-1 if upper else 0]
