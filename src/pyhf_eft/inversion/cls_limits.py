"""Find the outermost values at which CLs, observed or expected, falls to the level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from pyhf_eft.hypothesis.statistic import BAND, Statistic
from pyhf_eft.inversion.line_ends import (
    Boundary,
    Inversion,
    Quantity,
    boundaries,
    boundary_warnings,
)
from pyhf_eft.inversion.line_scan import Scan, ceiling_for, point_of
from pyhf_eft.results.limit import CLsScan, Range

#: The spacing of the scan in σ. Only the outermost crossings count, so it can be wide.
_STEP = 0.8
_UNLIKELY = 0.001


@dataclass(frozen=True)
class Found:
    """The observed range, then those of the band."""

    ranges: list[Range]
    scan: CLsScan
    distribution: str
    warnings: list[str]


def find_limits(statistic: Statistic, size: float, expected: bool, side: int = 0) -> Found:
    """Where CLs falls to ``size``. ``side`` = ±1 asks for one sign, and leaves the other 0."""
    profile, method = statistic.profile, statistic.method
    method.check_reach(size)
    statistic.truth(profile.problem.sm)  # fail early if there is no SM to compare with
    lines: list[Quantity] = [Statistic.cls]
    lines += [partial(Statistic.cls, nsigma=n) for n in BAND] * expected
    ceiling = ceiling_for(profile, size)
    with method.bar(f"limits on {profile.problem.tested[0]}", "point") as bar:
        inversion = Inversion(statistic, bar.update)
        while True:
            best, scan = profile.best, Scan(profile, ceiling, _STEP)
            if expected:
                scan.cover(Scan(statistic.asimov, ceiling + 2, _STEP))
            halves = [
                [c for c in scan.nodes if sign * c >= 0][::-sign]
                for sign in (-1, 1)
                if side != -sign
            ]
            found = [
                [_outermost(inversion, scan, line, half, size) for half in halves] for line in lines
            ]
            ends = [[end for end in pair if end] for pair in found]
            if any(len(pair) < len(halves) for pair in ends):
                ceiling *= 1.5
            elif profile.best is best:  # else a lower minimum turned up, and every q has changed
                break
        values = sorted(
            {c for half in halves for c in half}
            | {e.value for pair in ends for e in pair if e.kind == "crossing"}
        )
        curves = [tuple(inversion.approximately(line, c).value for c in values) for line in lines]
    # A bound at the SM only says that the coefficient has one sign.
    told = [end for pair in ends for end in pair if end.value or end.kind != "bound"]
    places = [point_of(end.value) for end in ends[0] if end.kind != "unbounded"]
    notes = boundary_warnings(inversion, told, "limit") + statistic.warnings(
        [*places, point_of(0.0)]
    )
    if any(inversion.approximately(Statistic.clb, float(c[0])).value < _UNLIKELY for c in places):
        notes.append(
            f"At the limit the data are unlikely under the SM too (CLb < {_UNLIKELY:g}), so CLs is "
            "a ratio of two far tails and can be very weak. Check the model, and see 'interval'."
        )
    nothing = [Boundary(0.0, 0.0, "bound")]
    pairs = (nothing * (side > 0) + pair + nothing * (side < 0) for pair in ends)
    return Found(
        [Range(low.value, high.value, low.error, high.error) for low, high in pairs],
        CLsScan(tuple(values), curves[0], tuple(curves[1:])),
        inversion.distribution,
        list(dict.fromkeys(notes)),
    )


def _outermost(
    inversion: Inversion, scan: Scan, line: Quantity, inward: list[float], size: float
) -> Boundary | None:
    """The first accepted value on the way in to the SM; None if the scan starts too close."""
    if len(inward) == 1:
        return Boundary(0.0, 0.0, "bound")
    upper = inward[0] > 0
    found = inversion.crossings(
        line, sorted(inward), size, lambda cells: cells[-1:] if upper else cells[:1]
    )
    accepted = (found.accepted[0] and not upper, found.accepted[1] and upper)
    if not scan.encloses(accepted):
        return None
    return boundaries(found._replace(accepted=accepted), scan)[-1 if upper else 0]
