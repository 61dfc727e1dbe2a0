"""The ``region`` analysis: the joint confidence region of two coefficients.

The region holds the points whose p-value exceeds 1 − CL (arXiv:2207.01350, §4).
``inversion.plane_outlines`` traces its outline in windows around the minima. The result is
``complete`` only if all minima are provably known and the windows enclose every island.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.held import prepare_problem
from pyhf_eft.analyses.common.options import with_options
from pyhf_eft.analyses.common.reporting import announce, provenance_of, provisional
from pyhf_eft.analyses.point_test import sm_test
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import ADVICE, Concern
from pyhf_eft.hypothesis.auto import choose
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.plane_outlines import Outlines, find_outlines
from pyhf_eft.inversion.plane_window import Window
from pyhf_eft.results.caveats import Caveat, elsewhere
from pyhf_eft.results.kinds.region import Contour, Region

#: The weight of a region in the progress bar, where one p-value has the weight 1. It is a first
#: guess, which the bar raises if the work takes longer.
_PROGRESS_PER_REGION = 100
#: About how many toys one outline fits, in units of ``Method.toys``, for the forecast of the time.
_TOYS_PER_OUTLINE = 10.0


@with_options
@single_threaded
def region(
    data: Any,
    model: Any,
    pois: Sequence[str],
    *,
    cl: float | Sequence[float] = 0.95,
    profile: str | Sequence[str] = (),
    method: str | Method = "auto",
    ranges: Sequence[Sequence[float]] | None = None,
    expected: bool = False,
    blind: bool = False,
) -> Region:
    """The joint confidence region of two coefficients, with every island and hole (paper §4).

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        pois: The two coefficients.
        cl: The confidence level, or several.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: Where the distribution of q comes from: ``"auto"``, ``"asymptotic"``,
            ``"corrected"``, ``"toys"`` or ``"wilks"``. A :class:`Method` explains them and adds
            settings. Toys are run at some points of each contour, and interpolated along it.
        ranges: (low, high) for each coefficient, to scan only there. By default the region finds
            its own range.
        expected: Whether to find the region on SM Asimov data too, which doubles the time.
        blind: Whether SM Asimov data replace the observations; ``data`` may then be None.

    Returns:
        A :class:`Region` with one contour for each level, beside Wilks's.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [1, 0], "sm": [0, 0], "errors": [1, 1],
        ...      "terms": {"a": [1, 0], "b*b": [0, 1]}}
        ... )
        >>> model = workspace.model()
        >>> (contour,) = pyhf_eft.region(workspace.data(model), model, ["a", "b"]).contours
        >>> contour.contains(0, 0), contour.contains(0, 2)
        (True, False)
    """
    levels = confidence_levels(cl)
    method = Method.of(method)
    method.check_reach(1 - max(levels))
    if isinstance(pois, str) or len(pois) != 2:
        raise InputError("a region needs exactly two coefficients; 'test' takes any number")
    problem = prepare_problem(data, model, pois, profile, blind=blind)
    windows = None if ranges is None else [_window(problem, ranges)]
    result = _region(problem, method, levels, windows, expected, blind)
    announce(result.warnings)
    return result


def _region(
    problem: Problem,
    method: Method,
    levels: Sequence[float],
    windows: list[Window] | None,
    expected: bool,
    blind: bool,
) -> Region:
    sizes, name = [1 - level for level in levels], " and ".join(problem.tested)
    preview = Preview(
        _TOYS_PER_OUTLINE * len(levels) * (1 + (expected and not blind)),
        lambda quick: provisional(_region(problem, quick, levels, windows, False, blind)),
    )
    statistic: Statistic = TwoSided(Profile(problem, method.seed), method)
    known = [problem.sm] if problem.allows(problem.sm) else []
    with statistic.runner.progress.stage(f"region of {name}", _PROGRESS_PER_REGION):
        chosen = choose(
            statistic,
            lambda one: find_outlines(one, sizes, windows),
            _concerns,
            known,
            min(sizes),
            preview,
        )
        statistic, found = chosen.statistic, chosen.result
        sm, notes = sm_test(statistic)
        complete = windows is None and _is_complete(statistic, found)
        expected_islands: Sequence[Any] = [None] * len(levels)
        if expected and not blind:
            asimov = TwoSided(Profile(problem.blinded(), method.seed), method).using(statistic.name)
            on_asimov = find_outlines(asimov, sizes, windows)
            expected_islands = on_asimov.ours
            complete &= _is_complete(asimov, on_asimov)
            notes += elsewhere("On the Asimov data", _region_warnings(asimov, on_asimov))
    contours = tuple(map(Contour, levels, found.ours, found.wilks, expected_islands))
    best, flat_warnings = determined(statistic.profile.best, problem.box)
    return Region(
        pois=(problem.tested[0], problem.tested[1]),
        best_fit=(float(best[0]), float(best[1])),
        contours=contours,
        sm=sm,
        complete=complete,
        windows=tuple(
            tuple(map(tuple, window.corners[[0, 1, 2, 3, 0]].tolist())) for window in found.windows
        ),
        distribution=", ".join(sorted(statistic.names)),
        **provenance_of(
            chosen,
            found.extremes,
            blind,
            notes + flat_warnings + _region_warnings(statistic, found),
        ),
    )


def _concerns(statistic: Statistic, found: Outlines) -> list[Concern]:
    for error in found.gaps:
        return [Concern(str(error).partition(ADVICE)[0].strip(), "toys")]
    return statistic.concerns(found.extremes)


def _window(problem: Problem, ranges: Sequence[Sequence[float]]) -> Window:
    """The checked ``ranges`` as the window to scan."""
    if len(ranges) != 2 or any(len(pair) != 2 or not pair[0] < pair[1] for pair in ranges):
        raise InputError("a region's ranges are (low, high) for each of its two coefficients")
    low, high = (problem.point(corner) for corner in zip(*ranges, strict=True))
    return Window(np.eye(2), low, high)


def _is_complete(statistic: Statistic, found: Outlines) -> bool:
    """Whether no island can be missing: all minima are known, and the outlines show each island."""
    return found.is_resolved and not found.is_open and statistic.profile.found.complete


def _region_warnings(statistic: Statistic, found: Outlines) -> list[str]:
    problem, points = statistic.problem, found.extremes
    notes = [f"Some points are judged by Wilks: {error}" for error in found.gaps]
    if found.is_open:
        notes.append(
            "The region reaches the edge of the scanned range, so only a part of it is shown. It "
            "may be unbounded; --range (ranges=) sets a wider one."
        )
    if not found.is_resolved:
        notes.append(
            "The outline is too intricate to be traced in full, so it is rough and may be broken. "
            "Zoom in with --range (ranges=)."
        )
    if found.roughness:
        text = (
            f"Between neighbouring points of the outline toys differ by {found.roughness:.1f}σ, "
            "so it is rough there. Check single points with 'test'."
        )
        notes.append(Caveat(text, "rough outline"))
    if statistic.profile.outside:
        notes.append(
            "A yield is negative in part of the scanned range, which is outside the model."
        )
    if not len(points):
        return [*notes, "No point of the scanned range is in the region."]
    bounds = np.array([problem.box.lower[:2], problem.box.upper[:2]])
    tolerance = 1e-9 * np.ptp(points, axis=0)
    is_reached = np.any(np.abs(points[:, None] - bounds) <= tolerance, axis=(0, 1))
    if is_reached.any():
        names = " and of ".join(np.array(problem.tested)[is_reached])
        notes.append(Caveat(f"The region ends at a bound of {names}.", "region at a bound"))
    return notes + statistic.warnings(points)
