"""CLs limits on one coefficient, for both of its signs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyhf_eft.analyses.reporting import announce, provenance
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.one_sided import statistic_for
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.inversion.cls_limits import find_limits
from pyhf_eft.results.limit import Limit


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
