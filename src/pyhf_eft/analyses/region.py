"""The ``region`` analysis: the joint confidence region of two coefficients.

The region holds the points whose p-value exceeds 1 − CL (arXiv:2207.01350, §4).
``inversion.plane_outlines`` traces its outline in windows around the minima. The result is
``complete`` only if all minima are provably known and the windows enclose every island.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import Prepared
from pyhf_eft.analyses.common.reporting import announced, provenance_of, provisional
from pyhf_eft.analyses.point_test import sm_test
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Names, Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.hypothesis.auto import choose
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.plane_outlines import Outlines, find_outlines
from pyhf_eft.inversion.plane_window import Window
from pyhf_eft.remarks import Remark, note, on_asimov_data, warning
from pyhf_eft.results.kinds.region import Contour, Region

#: The weight of a region in the progress bar, where one p-value has the weight 1. It is a first
#: guess, which the bar raises if the work takes longer.
_PROGRESS_PER_REGION = 100
#: About how many toys one outline fits, in units of ``Method.toys``, for the forecast of the time.
_TOYS_PER_OUTLINE = 3.0


@single_threaded
def region(
    data: Any,
    model: Any,
    pois: Names,
    *,
    cl: float | Sequence[float] = 0.95,
    profile: Names = (),
    method: str | Method = "auto",
    ranges: Sequence[Sequence[float]] | Mapping[str, Sequence[float]] | None = None,
    expected: bool = False,
    **options: Any,
) -> Region:
    """The joint confidence region of two coefficients, with every island and hole (paper §4).

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        pois: The two coefficients, or ``"all"`` if the model has only two that are not fixed.
        cl: The confidence level, or several.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: Where the distribution of q comes from: a :class:`Method`, or its name. Toys are run
        at some points of each contour, and interpolated along it.
        ranges: (low, high) for each coefficient, in their order or by name, to scan only there. By
            default the region finds its own range.
        expected: Whether to find the region on SM Asimov data too, which doubles the time.
        **options: The :class:`Options` of every analysis.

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
    prepared = Prepared(model, data, Options(**options), method.seed)
    if len(prepared.free(pois) or ()) != 2:
        raise InputError("a region needs exactly two coefficients; 'test' takes any number")
    problem = prepared.problem(pois, profile)
    windows = None if ranges is None else [_window(problem, ranges)]
    return announced(_region(problem, method, levels, windows, expected))


def _region(
    problem: Problem,
    method: Method,
    levels: Sequence[float],
    windows: list[Window] | None,
    expected: bool,
) -> Region:
    sizes, name = [1 - level for level in levels], " and ".join(problem.tested)
    preview = Preview(
        _TOYS_PER_OUTLINE * len(levels) * (1 + (expected and not problem.blind)),
        lambda quick: provisional(_region(problem, quick, levels, windows, False)),
    )
    statistic: Statistic = TwoSided(Profile(problem, method.seed), method)
    known = [problem.sm] if problem.allows(problem.sm) else []
    with statistic.runner.progress.stage(f"region of {name}", _PROGRESS_PER_REGION):
        chosen = choose(
            statistic.for_inversion(),
            lambda one: find_outlines(one, sizes, windows),
            _concerns,
            known,
            min(sizes),
            preview,
        )
        statistic, found = chosen.statistic, chosen.result
        sm, remarks = sm_test(statistic)
        complete = windows is None and _is_complete(statistic, found)
        expected_islands: Sequence[Any] = [None] * len(levels)
        if expected and not problem.blind:
            asimov = TwoSided(Profile(problem.blinded(), method.seed), method).using(
                statistic.calibration
            )
            on_asimov = find_outlines(asimov.for_inversion(), sizes, windows)
            expected_islands = on_asimov.ours
            complete &= _is_complete(asimov, on_asimov)
            remarks += on_asimov_data(_remarks(asimov, on_asimov))
    contours = tuple(map(Contour, levels, found.ours, found.wilks, expected_islands))
    best, flat = determined(statistic.profile.best, problem.box)
    return Region(
        pois=(problem.tested[0], problem.tested[1]),
        best_fit=(float(best[0]), float(best[1])),
        contours=contours,
        sm=sm,
        complete=complete,
        windows=tuple(
            tuple(map(tuple, window.corners[[0, 1, 2, 3, 0]].tolist())) for window in found.windows
        ),
        distribution=statistic.names,
        **provenance_of(
            chosen,
            found.extremes,
            remarks + flat + _remarks(statistic, found),
        ),
    )


def _concerns(statistic: Statistic, found: Outlines) -> list[Concern]:
    for error in found.gaps:
        return [Concern(error.cause)]
    return statistic.concerns(found.extremes)


def _window(problem: Problem, ranges: Any) -> Window:
    """The checked ``ranges`` as the window to scan."""
    if isinstance(ranges, Mapping):
        if ranges.keys() != set(problem.tested):
            raise InputError(f"--range must be given for each of {', '.join(problem.tested)}")
        ranges = [ranges[name] for name in problem.tested]
    if len(ranges) != 2 or any(len(pair) != 2 or not pair[0] < pair[1] for pair in ranges):
        raise InputError("a region's ranges are (low, high) for each of its two coefficients")
    low, high = (problem.point(corner) for corner in zip(*ranges, strict=True))
    return Window(np.eye(2), low, high)


def _is_complete(statistic: Statistic, found: Outlines) -> bool:
    """Whether no island can be missing: all minima are known, and the outlines show each island."""
    return found.is_resolved and not found.is_open and statistic.profile.found.complete


def _remarks(statistic: Statistic, found: Outlines) -> list[Remark]:
    problem, points = statistic.problem, found.extremes
    region = f"region of {' and '.join(problem.tested)}"
    remarks = [Concern(f"Some points are judged by Wilks: {e.cause}").warning for e in found.gaps]
    if found.is_open:
        cause = (
            f"The {region} reaches the edge of the scanned range, so only a part of it is shown."
        )
        remarks.append(warning("open end", cause, "It may be unbounded; try a wider range."))
    if not found.is_resolved:
        cause = f"The {region} is too intricate to be traced in full, so its outline may be broken."
        remarks.append(warning("rough outline", cause, "Zoom in with a smaller range.", math.inf))
    if found.roughness:
        cause = (
            f"Between neighbouring points on the outline of the {region}, toys differ by "
            f"{found.roughness:.1f}σ, so it is rough there."
        )
        remarks.append(warning("rough outline", cause, "Test single points where it matters."))
    if statistic.profile.outside:
        cause = "A yield is negative in part of the scanned range, which is outside the model."
        remarks.append(note("negative yield", cause))
    if not len(points):
        cause = f"No point of the scanned range is in the {region}."
        return [*remarks, warning("open end", cause, "Try a wider range.")]
    bounds = np.array([problem.box.lower[:2], problem.box.upper[:2]])
    tolerance = 1e-9 * np.ptp(points, axis=0)
    is_reached = np.any(np.abs(points[:, None] - bounds) <= tolerance, axis=(0, 1))
    if names := " and of ".join(np.array(problem.tested)[is_reached]):
        remarks.append(note("region at a bound", f"The region ends at a bound of {names}."))
    return remarks + statistic.remarks(points)
