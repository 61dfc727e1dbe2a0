"""An overview of a model's coefficients, and of what may go wrong with them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyhf_eft.analyses.asimov import kind_of
from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.gaussian_limit import softened
from pyhf_eft.fitting.local_fit import Fit
from pyhf_eft.fitting.negative_yields import negative_ranges
from pyhf_eft.fitting.problem import coefficients_of, set_up
from pyhf_eft.hypothesis.assumptions import assumption_warnings, require_asymptotics
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.polynomial import Array, format_monomial, ordered, real_roots, squared_norm
from pyhf_eft.results.inspection import CoefficientSummary, Inspection
from pyhf_eft.workspace.gaussian import GaussianModel
from pyhf_eft.workspace.modifiers import sample_factors
from pyhf_eft.workspace.validation import input_warnings

_CRITICAL = 3.841


@single_threaded
def inspect(model: Any) -> Inspection:
    """Summarise each coefficient on SM Asimov data, with the warnings that apply to the model."""
    gaussian = isinstance(model, GaussianModel)
    notes = [] if gaussian else input_warnings(model.spec["channels"])
    names = coefficients_of(model)
    if gaussian:
        monomials = {"": list(model.terms)}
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
        likelihood, config = problem.likelihood, model.config
        # On these data the fit is known without fitting.
        fit = Fit(
            likelihood,
            np.zeros(1),
            np.array(config.suggested_init())[likelihood.nuisances.indices],
            0.0,
        )
        bounds = float(problem.box.lower[0]), float(problem.box.upper[0])
        (low, below), (high, above) = (_reach(fit, problem.data, s) for s in (-1, 1))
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
        if math.isinf(high):
            notes.append(f"The data do not depend on {name} while the other coefficients are 0.")
        notes += [
            f"The yield in bin {where} is negative for {name} between {left:.4g} and {right:.4g}. "
            "Those values are outside the model."
            for left, right, where in negative_ranges(problem, fit)
            if right > 6 * low and left < 6 * high
        ]
        try:
            require_asymptotics(problem, fit)
            notes += assumption_warnings(problem, [fit], "asymptotic")
        except AsymptoticsError as error:
            notes.append(f"Asymptotics fail: {error}")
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


def _reach(fit: Fit, data: Array, side: int) -> tuple[float, str]:
    """The outermost value on one side that is 1.96σ from the SM, and the term that leads there."""
    if not fit.information.root.any():
        return side * math.inf, "none"
    series = fit.likelihood.basis.along(fit.c, 0) @ softened(fit, data).root.T
    equation = squared_norm(series)
    equation[0] = -_CRITICAL
    value = float(real_roots(equation)[0 if side < 0 else -1])
    sizes = np.linalg.norm(series, axis=1) * abs(value) ** np.arange(len(series))
    return value, {1: "linear", 2: "square"}.get(int(sizes.argmax()), "higher")
