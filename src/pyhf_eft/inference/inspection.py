"""An overview of a model's coefficients, and of what may go wrong with them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_eft import tables
from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.inference.constants import kind_of
from pyhf_eft.inference.diagnostics import doubts, negative_ranges, require_asymptotics
from pyhf_eft.inference.method import Method, single_threaded
from pyhf_eft.inference.picture import softened
from pyhf_eft.inference.problem import coefficients_of, set_up
from pyhf_eft.inference.result import Result
from pyhf_eft.likelihood.fitting import Fit
from pyhf_eft.polynomial import Array, format_monomial, ordered, real_roots, squared_norm
from pyhf_eft.tables import Table
from pyhf_eft.workspace.gaussian import GaussianModel
from pyhf_eft.workspace.modifiers import sample_factors
from pyhf_eft.workspace.validation import input_warnings

_CRITICAL = 3.841


@dataclass(frozen=True)
class CoefficientSummary:
    """One coefficient, with all others at 0."""

    name: str
    #: Every monomial that holds it, and the samples ("channel/sample") that depend on it.
    terms: tuple[str, ...]
    samples: tuple[str, ...]
    bounds: tuple[float, float]
    #: As in the Asimov constants.
    kind: str
    #: Roughly the expected 95% range: where the prediction is 1.96σ from the SM's.
    sensitivity: tuple[float, float]
    #: At the two ends of that range: "linear", "square", "higher" or "none".
    dominant: tuple[str, str]


@dataclass(frozen=True, kw_only=True, repr=False)
class Inspection(Result):
    """A model at a glance. It never looks at the observations."""

    bins: int
    parameters: int
    coefficients: tuple[CoefficientSummary, ...]

    def _table(self) -> Table:
        def few(names: list[str]) -> str:
            return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")

        rows = [
            [
                one.name,
                one.kind,
                tables.pieces([one.sensitivity], 10 * tables.resolution(one.sensitivity)),
                " / ".join(dict.fromkeys(one.dominant)),
                str(len(one.terms)),
                few(list(dict.fromkeys(name.rpartition("/")[2] for name in one.samples))) or "-",
            ]
            for one in self.coefficients
        ]
        header = [
            "coefficient",
            "case",
            "expected 95% (rough)",
            "dominant term",
            "terms",
            "samples",
        ]
        title = f"Bins: {self.bins}, parameters: {self.parameters}, coefficients: {len(rows)}"
        return Table(title, header, rows, self.warnings)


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
            notes += doubts(problem, [fit], "asymptotic")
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
