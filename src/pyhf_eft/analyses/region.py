"""The ``region`` analysis: the joint confidence region of two coefficients.

The region holds the points whose p-value exceeds 1 − CL (arXiv:2207.01350, §4).
``inversion.plane_outlines`` traces its outline on grids around the minima. The result is
``complete`` only if all minima are provably known and the grids enclose and resolve every island.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.held import prepare_problem
from pyhf_eft.analyses.common.options import with_options
from pyhf_eft.analyses.common.reporting import announce, provenance_of
from pyhf_eft.analyses.point_test import sm_test
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import valley_warnings
from pyhf_eft.hypothesis.auto import choose
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.plane_grid import Window
from pyhf_eft.inversion.plane_outlines import Outlines, find_outlines
from pyhf_eft.results.caveats import Caveat, elsewhere
from pyhf_eft.results.kinds.region import Contour, Region

#: The weight of a region in the progress bar, where one p-value has the weight 1. It is a first
#: guess, which the bar raises if the work takes longer.
_PROGRESS_PER_REGION = 100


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
    statistic: Statistic = TwoSided(Profile(problem, method.seed), method)
    known = [problem.sm] if problem.allows(problem.sm) else []
    with statistic.runner.progress.stage(f"region of {' and '.join(pois)}", _PROGRESS_PER_REGION):
        chosen = choose(
            statistic,
            lambda one: find_outlines(one, [1 - level for level in levels], windows),
            lambda one, found: one.concerns(found.extremes),
            known,
        )
        statistic, found = chosen.statistic, chosen.result
        sm, notes = sm_test(statistic)
        complete = windows is None and _is_complete(statistic, found)
        expected_islands: Sequence[Any] = [None] * len(levels)
        if expected and not blind:
            asimov = TwoSided(Profile(problem.blinded(), method.seed), method).using(statistic.name)
            on_asimov = find_outlines(asimov, [1 - level for level in levels], windows)
            expected_islands = on_asimov.ours
            complete &= _is_complete(asimov, on_asimov)
            notes += elsewhere("On the Asimov data", _region_warnings(asimov, on_asimov))
    contours = tuple(map(Contour, levels, found.ours, found.wilks, expected_islands))
    best, flat_warnings = determined(statistic.profile.best, problem.box)
    result = Region(
        pois=(problem.tested[0], problem.tested[1]),
        best_fit=(float(best[0]), float(best[1])),
        contours=contours,
        sm=sm,
        complete=complete,
        distribution=", ".join(sorted(statistic.names)),
        **provenance_of(
            chosen,
            found.extremes,
            blind,
            notes + flat_warnings + _region_warnings(statistic, found),
        ),
    )
    announce(result.warnings)
    return result


def _window(problem: Problem, ranges: Sequence[Sequence[float]]) -> Window:
    """The checked ``ranges`` as the window to scan."""
    if len(ranges) != 2 or any(len(pair) != 2 or not pair[0] < pair[1] for pair in ranges):
        raise InputError("a region's ranges are (low, high) for each of its two coefficients")
    low, high = (problem.point(corner) for corner in zip(*ranges, strict=True))
    return Window(np.eye(2), low, high)


def _is_complete(statistic: Statistic, found: Outlines) -> bool:
    """Whether no island can be missing: all minima are known, and the grids show each island."""
    is_drawn = all(grid.resolved and not grid.open for grid in found.grids) and not found.lost
    return is_drawn and statistic.profile.found.complete


def _region_warnings(statistic: Statistic, found: Outlines) -> list[str]:
    problem, grids, points = statistic.problem, found.grids, found.extremes
    notes = [*found.notes, *valley_warnings(statistic.profile)]
    if any(grid.open for grid in grids):
        notes.append(
            "The region reaches the edge of the scanned range, so only a part of it is shown. It "
            "may be unbounded; --range (ranges=) sets a wider one."
        )
    if not all(grid.resolved for grid in grids):
        notes.append(
            "The region is thinner than the finest grid, so its outline is rough and may be "
            "broken. Zoom in with --range (ranges=)."
        )
    if found.lost:
        text = (
            f"The accepted point {problem.describe(found.lost[0])} lies in a part of the region "
            "that is too small for the grid. Zoom in there with --range (ranges=)."
        )
        notes.append(Caveat(text, "lost point"))
    if statistic.profile.outside:
        notes.append(
            "A yield is negative in part of the scanned range, which is outside the model. "
            "The outline may pass that edge by one cell of the grid."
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
