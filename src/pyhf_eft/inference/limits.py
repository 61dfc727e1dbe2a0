"""CLs limits on one coefficient, for both of its signs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyhf_eft import tables
from pyhf_eft.exceptions import InputError
from pyhf_eft.inference.hypothesis import BAND, Statistic
from pyhf_eft.inference.method import Method, confidence_levels, single_threaded
from pyhf_eft.inference.onesided import statistic_for
from pyhf_eft.inference.problem import set_up
from pyhf_eft.inference.profile import Profile
from pyhf_eft.inference.result import Result, announce, provenance
from pyhf_eft.inference.scan import Scan, ceiling_for, point_of
from pyhf_eft.inference.solving import Boundary, Quantity, Solver, boundaries, boundary_warnings
from pyhf_eft.tables import Table

#: The spacing of the scan in σ. Only the outermost crossings count, so it can be wide.
_STEP = 0.8
_UNLIKELY = 0.001


@dataclass(frozen=True)
class Range:
    """The least and the greatest value that is not excluded, with their Monte Carlo errors."""

    lower: float
    upper: float
    lower_error: float = 0.0
    upper_error: float = 0.0


@dataclass(frozen=True)
class CLsScan:
    """CLs at the scanned values; by the asymptotic guide where the distribution is sampled."""

    values: tuple[float, ...]
    observed: tuple[float, ...]
    #: One tuple for each line of the band, in pyhf's order; empty if it was skipped.
    expected: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Limit(Result):
    """The outermost values of a coefficient at which CLs exceeds 1 − CL."""

    poi: str
    cl: float
    test_stat: str
    observed: Range
    #: At −2σ, −1σ, the median, +1σ and +2σ of q under the SM; empty if skipped.
    expected: tuple[Range, ...]
    #: The limits on SM Asimov data. For a two-sided statistic they differ from the median.
    asimov: Range | None
    distribution: str
    scan: CLsScan

    def _table(self) -> Table:
        names = ("expected -2σ", "expected -1σ", "expected median", "expected +1σ", "expected +2σ")
        lines = [
            *[("observed", self.observed)] * (not self.blind),
            *zip(names, self.expected, strict=False),
        ]
        if self.asimov:
            lines.append(("on Asimov data", self.asimov))
        width = tables.resolution([self.observed.lower, self.observed.upper])

        def cell(value: float, error: float) -> str:
            return tables.number(value, error) if error else tables.to_resolution(value, width)

        return Table(
            f"{tables.percent(self.cl)} CLs limits on {self.poi}, statistic {self.test_stat}, "
            f"distribution {self.distribution} {self._setting()}",
            ["", "lower", "upper"],
            [
                [name, cell(r.lower, r.lower_error), cell(r.upper, r.upper_error)]
                for name, r in lines
            ],
            self.warnings,
        )


@single_threaded
def limit(
    data: Any,
    model: Any,
    *,
    poi: str | None = None,
    cl: float = 0.95,
    test_stat: str = "t",
    profile: str | Sequence[str] = (),
    method: str | Method = "asymptotic",
    expected: bool = True,
    blind: bool = False,
) -> Limit:
    """CLs limits for both signs of ``poi``; the options are those of :func:`interval`.

    ``test_stat`` is the paper's two-sided ``"t"``, or pyhf's ``"qtilde"`` or ``"q"`` where the
    model moves along one line. ``expected=False`` skips the band and the Asimov limits.
    """
    (level,), method = confidence_levels([cl]), Method.of(method)
    problem = set_up(data, model, poi and [poi], profile, blind=blind)
    found = find_limits(limit_statistic(test_stat, Profile(problem), method), 1 - level, expected)
    asimov, notes = found.ranges[0] if blind else None, list(found.warnings)
    if expected and not blind:
        statistic = limit_statistic(test_stat, Profile(problem.blinded()), method)
        asimov = find_limits(statistic, 1 - level, expected=False).ranges[0]
        notes += [f"On the Asimov data: {note}" for note in statistic.failures()]
    announce(notes)
    return Limit(
        poi=problem.tested[0],
        cl=level,
        test_stat=test_stat,
        observed=found.ranges[0],
        expected=tuple(found.ranges[1:]),
        asimov=asimov,
        distribution=found.distribution,
        scan=found.scan,
        **provenance(problem, method, blind, notes),
    )


def limit_statistic(
    name: str, profile: Profile, method: Method, clipped: bool = False
) -> Statistic:
    """A statistic that can set a limit."""
    if name == "q0":
        raise InputError("'q0' tests the SM alone and gives no limit; use 't' or 'qtilde'")
    return statistic_for(name, profile, method, clipped)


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
        solver = Solver(statistic, bar.update)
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
                [_outermost(solver, scan, line, half, size) for half in halves] for line in lines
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
        curves = [tuple(solver.guided(line, c).value for c in values) for line in lines]
    # A bound at the SM only says that the coefficient has one sign.
    told = [end for pair in ends for end in pair if end.value or end.kind != "bound"]
    places = [point_of(end.value) for end in ends[0] if end.kind != "unbounded"]
    notes = boundary_warnings(solver, told, "limit") + statistic.warnings([*places, point_of(0.0)])
    if any(solver.guided(Statistic.clb, float(c[0])).value < _UNLIKELY for c in places):
        notes.append(
            f"At the limit the data are unlikely under the SM too (CLb < {_UNLIKELY:g}), so CLs is "
            "a ratio of two far tails and can be very weak. Check the model, and see 'interval'."
        )
    nothing = [Boundary(0.0, 0.0, "bound")]
    pairs = (nothing * (side > 0) + pair + nothing * (side < 0) for pair in ends)
    return Found(
        [Range(low.value, high.value, low.error, high.error) for low, high in pairs],
        CLsScan(tuple(values), curves[0], tuple(curves[1:])),
        solver.distribution,
        list(dict.fromkeys(notes)),
    )


def _outermost(
    solver: Solver, scan: Scan, line: Quantity, inward: list[float], size: float
) -> Boundary | None:
    """The first accepted value on the way in to the SM; None if the scan starts too close."""
    if len(inward) == 1:
        return Boundary(0.0, 0.0, "bound")
    upper = inward[0] > 0
    found = solver.crossings(
        line, sorted(inward), size, lambda cells: cells[-1:] if upper else cells[:1]
    )
    accepted = (found.accepted[0] and not upper, found.accepted[1] and upper)
    if not scan.encloses(accepted):
        return None
    return boundaries(found._replace(accepted=accepted), scan)[-1 if upper else 0]
