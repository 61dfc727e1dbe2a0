"""A calculator with pyhf's constructor and methods."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyhf
from pyhf.infer.calculators import HypoTestFitResults

from pyhf_eft.analyses.asimov import constants_at
from pyhf_eft.analyses.limit import TOYS_PER_LIMIT, limit_statistic
from pyhf_eft.analyses.point_test import TOYS_PER_TEST
from pyhf_eft.calculator.loop import loop_for
from pyhf_eft.distributions.base import Distribution
from pyhf_eft.exceptions import InputError, ResultWarning, unknown
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Overrides
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.auto import Chosen, choose_at
from pyhf_eft.hypothesis.cls import BAND, cls_of, level_of_line
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.one_sided import statistic_for
from pyhf_eft.hypothesis.statistic import Statistic, share_of_line
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.cls_limits import Limits, find_limits
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, one_of_each, warnings_among
from pyhf_eft.results.kinds.constants import Constants

#: The values that pyhf allows for ``calc_base_dist``.
_BASE_DISTRIBUTIONS = ("normal", "clipped_normal")
#: The kinds of warning that each model has raised, so that a loop of tests raises each only once.
_announced: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


class EFTCalculator:
    """pyhf's calculator interface with the distributions of an EFT fit (paper §3 to §5).

    Its methods may be called in any order. With ``method="auto"`` all tested values get one method,
    which ``method_used`` and ``method_reason`` tell, and share their toys. So CLs is a smooth
    function of the value.

    Args:
        data: The observations and the auxiliary data.
        pdf: The model.
        init_pars: Start values, and the values of fixed parameters, as in pyhf.
        par_bounds: Bounds, as in pyhf. A coefficient's bound is physical if the measurement states
            it, or if it differs from the one that the model suggests.
        fixed_params: Which parameters are fixed, as in pyhf. A free coefficient is profiled.
        test_stat: The paper's two-sided ``"t"``; ``"q0"``, which is that one at the SM; or
            ``"qtilde"`` or ``"q"`` where the model moves along one line.
        calc_base_dist: ``"normal"`` or ``"clipped_normal"``, as in pyhf, for "qtilde" and "q".
        method: ``"auto"``, ``"asymptotic"``, ``"corrected"``, ``"toys"`` or ``"wilks"``, or a
            :class:`Method`, which explains them.
        profile: Coefficients to profile, or ``"all"``.
        ntoys: pyhf's name for the ``toys`` of the method.
        track_progress: pyhf's name for the ``progress`` of the method.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> calculator = pyhf_eft.EFTCalculator(workspace.data(model), model)
        >>> q = calculator.teststatistic(1.5)
        >>> clsb, clb, cls = calculator.pvalues(q, *calculator.distributions(1.5))
        >>> round(float(q), 2), round(float(cls), 4)
        (6.25, 0.0127)
    """

    @single_threaded
    def __init__(
        self,
        data: Any,
        pdf: Any,
        init_pars: Any = None,
        par_bounds: Any = None,
        fixed_params: Any = None,
        test_stat: str = "t",
        calc_base_dist: str = "normal",
        *,
        method: str | Method = "auto",
        profile: str | Sequence[str] = (),
        ntoys: int | None = None,
        track_progress: bool | None = None,
    ) -> None:
        if calc_base_dist not in _BASE_DISTRIBUTIONS:
            raise InputError(unknown("calc_base_dist", calc_base_dist, _BASE_DISTRIBUTIONS))
        settings: dict[str, Any] = {"toys": ntoys, "progress": track_progress}
        self._method = replace(
            Method.of(method), **{k: v for k, v in settings.items() if v is not None}
        )
        self.data, self.pdf, self.test_stat = data, pdf, test_stat
        self.init_pars = pdf.config.suggested_init() if init_pars is None else init_pars
        self.par_bounds = pdf.config.suggested_bounds() if par_bounds is None else par_bounds
        self.fixed_params = pdf.config.suggested_fixed() if fixed_params is None else fixed_params
        overrides = Overrides(self.init_pars, self.par_bounds, self.fixed_params)
        self._loop = loop_for(data, pdf, overrides, profile, self._method.seed)
        self._profile = self._loop.profile
        self._problem = self._profile.problem
        self._clipped = calc_base_dist == "clipped_normal"
        self._statistic = self._loop.statistic(test_stat, self._method, self._clipped)
        self._last_point: Array | None = None
        self._last_statistic, self._statistic_point = self._statistic, self._problem.sm
        #: The warnings and the notes for the value that was tested last.
        self.warnings: tuple[str, ...] = ()
        self.notes: tuple[str, ...] = ()
        self._remarks: list[Remark] = []
        #: The method at the value that was tested last.
        self.method_used: str = self._statistic.calibration.name
        #: Why ``auto`` chose that method; None for any other method.
        self.method_reason: str | None = None
        self._chosen: dict[float, Chosen[Any]] = {}
        #: The statistic and the tested point behind each distribution that was handed out.
        self._sources: dict[Distribution, tuple[Statistic, Array]] = {}

    @single_threaded
    def teststatistic(self, poi_test: float) -> Any:
        """The observed statistic: q, or pyhf's √q − √q_A for the asymptotic one-sided ones."""
        point = self._last_point = self._point(poi_test)
        return _tensor(self._statistic_at(point).observed(point))

    @single_threaded
    def distributions(self, poi_test: float) -> tuple[Distribution, Distribution]:
        """The statistic's distribution at the tested value, and under the SM.

        For ``q0`` the first is under the SM and the second, as in pyhf, at a POI of 1.
        """
        point, other = self._point(poi_test), self._problem.sm
        self._remarks, remarks = [], list(self._problem.remarks)
        if self.test_stat == "q0":
            if self._problem.allows(point + 1) and np.isfinite(
                self._profile.at(point + 1).deviance
            ):
                other = point + 1
            else:
                cause = "A POI of 1 is outside the model, so CLb and the band are the SM's."
                remarks.append(note("no alternative", cause))
        if np.isinf(self._profile.at(point).deviance):
            remarks.append(self._problem.outside(point))
        statistic = self._statistic_at(point)
        found = statistic.distribution(point), statistic.distribution(point, other)
        self._sources[found[0]] = statistic, point
        if self._method.is_auto:
            # The method is that of the whole loop, so it may be rough at a value far outside.
            remarks += [note("far value", one.cause) for one in statistic.concerns([point])]
        self._announce(remarks + statistic.remarks([point], [point] * (self.test_stat != "q0")))
        return found

    @single_threaded
    def pvalues(
        self,
        teststat: Any,
        sig_plus_bkg_distribution: Distribution,
        bkg_only_distribution: Distribution,
    ) -> tuple[Any, Any, Any]:
        """CLs+b, CLb and CLs = min(1, CLs+b/CLb). Where toys run out, it warns and gives bounds."""
        q, own, sm = float(teststat), sig_plus_bkg_distribution, bkg_only_distribution
        clsb, clb = (self._last_statistic.estimate(one, q) for one in (own, sm))
        cls = cls_of(q, own, sm)
        if own.has_toys:
            statistic, point = self._last_statistic, self._statistic_point
            ran_out = [statistic.ran_out("a probability", point)] * (clsb.is_bound or clb.is_bound)
            self._announce(statistic.failures() + ran_out)
        return _tensor(clsb.value), _tensor(clb.value), _tensor(cls.value)

    @single_threaded
    def expected_pvalues(
        self, sig_plus_bkg_distribution: Distribution, bkg_only_distribution: Distribution
    ) -> list[list[Any]]:
        """CLs+b, CLb and CLs at the five quantiles of CLs under the SM, in pyhf's order.

        For ``q0`` they are at the quantiles of q, and so at those of the p-value of the SM.
        """
        own, sm = sig_plus_bkg_distribution, bkg_only_distribution
        if self.test_stat == "q0":
            band = [self.pvalues(sm.expected_value(nsigma), own, sm) for nsigma in BAND]
        else:
            band = [self.pvalues(*self._line(own, sm, nsigma)) for nsigma in BAND]
            # Quantiles that are equal within their errors could come out in the wrong order.
            band.sort(key=lambda values: float(values[2]))
        return [list(values) for values in zip(*band, strict=True)]

    def _line(
        self, own: Distribution, sm: Distribution, nsigma: int
    ) -> tuple[float, Distribution, Distribution]:
        """The q of a line of the band, and the distributions that are precise there."""
        statistic, point = self._sources.get(own, (None, self._problem.sm))
        if statistic is None or not statistic.calibration.has_weights:
            return sm.expected_value(level_of_line(own, sm, nsigma)), own, sm
        own, sm, q, _ = statistic.using(share=share_of_line(nsigma)).on_line(point, nsigma)
        return q, own, sm

    @property
    @single_threaded
    def fitted_pars(self) -> HypoTestFitResults | None:
        """pyhf's five fits for the value that was tested last; None before any test."""
        if self._last_point is None:
            return None
        asimov = self._statistic.asimov
        fits = {
            "asimov_pars": self._profile.at(self._problem.sm),
            "free_fit_to_data": self._profile.best,
            "free_fit_to_asimov": asimov.best,
            "fixed_poi_fit_to_data": self._profile.at(self._last_point),
            "fixed_poi_fit_to_asimov": asimov.at(self._last_point),
        }
        return HypoTestFitResults(
            **{k: _tensor(self._problem.pars(f.c, f.theta)) for k, f in fits.items()}
        )

    @single_threaded
    def constants(self, poi_test: float) -> Constants:
        """L̄, N̄, ρ and σ_c² at a value of the POI."""
        return constants_at(
            TwoSided(self._profile, Method("asymptotic")), self._problem.point([poi_test])
        )

    @single_threaded
    def _limits(self, size: float, expected: bool, side: int) -> Limits:
        """The CLs limits at the size 1 − CL, on the positive or the negative ``side``."""
        self._method.check_reach(size)
        statistic = limit_statistic(self.test_stat, self._profile, self._method, self._clipped)
        side = side if self._problem.box.upper[0] > 0 else -1

        def quick_look(quick: Method) -> str:
            (found,) = find_limits(self._without_toys(quick), size, False, side).result.ranges
            return f"the {quick.name} limit is {found.lower + found.upper:.4g}"

        preview = Preview(TOYS_PER_LIMIT[expected] / 2, quick_look)
        found = find_limits(statistic, size, expected, side, preview).result
        self._announce([*self._problem.remarks, *found.remarks])
        return found

    def _without_toys(self, quick: Method) -> Statistic:
        """The statistic with another method and fits of its own, for a provisional result."""
        return statistic_for(
            self.test_stat, Profile(self._problem, quick.seed), quick, self._clipped
        )

    def _announce(self, remarks: Sequence[Remark]) -> None:
        """Add remarks, and raise those warnings whose kind this model has not raised yet."""
        self._remarks += remarks
        self.warnings = warnings_among(self._remarks)
        self.notes = tuple(str(one) for one in one_of_each(self._remarks) if not one.is_warning)
        known = _announced.setdefault(self.pdf, set())
        for remark in one_of_each(remarks):
            if remark.is_warning and remark.kind not in known:
                known.add(remark.kind)
                warnings.warn(str(remark), ResultWarning, stacklevel=5)

    def _statistic_at(self, point: Array) -> Statistic:
        """The statistic whose method suits this point. It also sets ``method_used``."""

        def quick_look(quick: Method) -> str:
            statistic = self._without_toys(quick)
            name = "p-value" if self.test_stat == "q0" else "CLs"
            found = (statistic.pvalue if self.test_stat == "q0" else statistic.cls)(point)
            return (
                f"the {quick.name} {name} at {self._problem.describe(point)} is {found.value:.3g}"
            )

        if point[0] not in self._chosen:
            preview, loop = Preview(TOYS_PER_TEST, quick_look), self._loop
            self._chosen[point[0]] = (
                choose_at(self._statistic.afresh(), point, preview)
                if self.test_stat == "q0"
                else loop.chosen(self._statistic, point, preview)
            )
        chosen = self._chosen[point[0]]
        self.method_used, self.method_reason = chosen.statistic.calibration.name, chosen.reason
        self._last_statistic, self._statistic_point = chosen.statistic, point
        return chosen.statistic

    def _point(self, poi_test: float) -> Array:
        return self._problem.point([0.0 if self.test_stat == "q0" else poi_test])


def _tensor(value: Any) -> Any:
    return pyhf.get_backend()[0].astensor(value)
