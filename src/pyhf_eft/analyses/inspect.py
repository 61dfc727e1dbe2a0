"""An overview of a model's coefficients, and of what may go wrong with them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhf_eft.analyses.asimov import kind_of
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import softened
from pyhf_eft.fitting.negative_yields import negative_ranges
from pyhf_eft.fitting.problem import Problem, coefficients_of, set_up
from pyhf_eft.hypothesis.assumptions import concerns
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.polynomial import Array, format_monomial, ordered, real_roots, squared_norm
from pyhf_eft.ratios import Ratios
from pyhf_eft.results.inspection import CoefficientSummary, Inspection
from pyhf_eft.workspace.gaussian import GaussianModel
from pyhf_eft.workspace.modifiers import sample_factors
from pyhf_eft.workspace.validation import input_warnings

#: q at the ends of a 95% Wilks set.
_CRITICAL = 3.841
#: The range is walked out to in steps of this factor, from this share of the linear estimate.
_STRIDE, _FIRST = 2.0, 1 / 16
#: A negative yield within so many times the range is mentioned.
_NEAR = 6.0
#: Beyond this many times the linear estimate, a range counts as unbounded.
_UNBOUNDED = 1e5
#: The values that are fitted in one call, and the q that stands for one outside the model.
_TOGETHER, _OUTSIDE = 8, 100.0


@single_threaded
def inspect(model: Any) -> Inspection:
    """Summarise each coefficient on SM Asimov data, with the warnings that apply to the model.

    Args:
        model: From ``workspace.model()``. The observations are never looked at.

    Returns:
        An :class:`Inspection` with each coefficient's case, terms and rough expected range.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> (summary,) = pyhf_eft.inspect(model).coefficients
        >>> summary.kind, round(summary.sensitivity[1], 2)
        ('quadratic', 0.99)
    """
    gaussian = isinstance(model, GaussianModel)
    notes = [] if gaussian else input_warnings(model.spec["channels"])
    names = coefficients_of(model)
    if gaussian:
        monomials = {
            "": [
                m
                for terms in (*model.prediction.factors, *model.prediction.divisors)
                for m in terms
            ]
        }
    else:
        monomials = {
            f"{channel['name']}/{sample['name']}": [
                m for f in sample_factors(sample, names) for m in f
            ]
            for channel in model.spec["channels"]
            for sample in channel["samples"]
        }
    summaries = []
    for name in names:
        problem = set_up(None, model, name, blind=True, held={n: 0.0 for n in names if n != name})
        # On these data the fit is known without fitting.
        fit = Fit(problem.likelihood, np.zeros(1), problem.likelihood.nuisances.nominal, 0.0)
        notes += problem.notes
        bounds = float(problem.box.lower[0]), float(problem.box.upper[0])
        (low, below), (high, above) = (_reach(problem, fit, s) for s in (-1, 1))
        summaries.append(
            CoefficientSummary(
                name=name,
                terms=tuple(
                    map(
                        format_monomial,
                        ordered(m for ms in monomials.values() for m in ms if name in m),
                    )
                ),
                samples=tuple(
                    key for key, ms in monomials.items() if key and any(name in m for m in ms)
                ),
                bounds=bounds,
                kind=kind_of(fit, name),
                sensitivity=(max(low, bounds[0]), min(high, bounds[1])),
                dominant=(below, above),
            )
        )
        if not fit.information.root.any():
            notes.append(f"The data do not depend on {name} while the other coefficients are 0.")
        notes += [
            f"The yield in bin {where} is negative for {name} between {left:.4g} and {right:.4g}. "
            "Those values are outside the model."
            for left, right, where in negative_ranges(problem, fit)
            if right > _NEAR * low and left < _NEAR * high
        ]
        notes += map(str, concerns(problem, [fit], "asymptotic"))
    return Inspection(
        bins=model.config.nmaindata,
        parameters=model.config.npars,
        coefficients=tuple(summaries),
        method=Method.name,
        seed=Method.seed,
        profiled=(),
        blind=True,
        warnings=tuple(dict.fromkeys(notes)),
    )


def _reach(problem: Problem, fit: Fit, side: int) -> tuple[float, str]:
    """The outermost value on one side that is 1.96σ from the SM, and the term that leads there."""
    if not fit.information.root.any():
        return side * math.inf, "none"
    series = fit.likelihood.basis.along(fit.c, 0) @ softened(fit, problem.data).root.T
    equation = squared_norm(series)
    equation[0] = -_CRITICAL
    value = float(real_roots(equation)[0 if side < 0 else -1])
    if len(fit.theta) or isinstance(fit.likelihood.basis, Ratios):
        value = _refitted(problem, fit, value)
    sizes = np.linalg.norm(series, axis=1) * min(abs(value), 1e10) ** np.arange(len(series))
    return value, {1: "linear", 2: "square"}.get(int(sizes.argmax()), "higher")


def _refitted(problem: Problem, fit: Fit, estimate: float) -> float:
    """The same from fits, since nuisance parameters have bounds, and multiply the terms too."""
    likelihood = fit.likelihood

    def root_q(values: Array) -> Array:
        c, theta = values[:, None], np.tile(fit.theta, (len(values), 1))
        if likelihood.counts:
            q = problem.fitter.minima(
                np.hstack([c, theta]), Box(c, c), problem.data, retry=False
            ).deviance
        else:
            q = likelihood.deviance(likelihood.basis(c), theta, problem.data[None])[0]
        return np.sqrt(np.clip(q, 0.0, _OUTSIDE))

    level, horizon = (
        math.sqrt(_CRITICAL),
        min(float(problem.horizon[0]), _UNBOUNDED * abs(estimate)),
    )
    values = estimate * _FIRST * _STRIDE ** np.arange(_TOGETHER)
    inside = root_q(values) < level
    while inside[-1] and abs(values[-1]) < horizon:  # farther out
        values = values * _STRIDE ** (_TOGETHER - 1)
        inside = root_q(values) < level
    if inside[-1]:
        return math.copysign(math.inf, estimate)
    last = int(np.max(np.flatnonzero(inside), initial=-1))
    values = np.linspace(values[last] if last >= 0 else 0.0, values[last + 1], _TOGETHER)
    roots = np.minimum.accumulate(root_q(values)[::-1])[::-1]
    return float(np.interp(level, roots, values))
