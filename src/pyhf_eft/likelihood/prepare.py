"""Turn a model into a likelihood in the chosen coefficients, once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyhf_eft.likelihood.base import Likelihood
from pyhf_eft.likelihood.gaussian import GaussianLikelihood
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.gaussian import GaussianModel


@dataclass(frozen=True)
class Parameters:
    """Start or fixed values, physical bounds and fixed flags, in pyhf's order."""

    values: Array
    lower: Array
    upper: Array
    fixed: Array


def prepare(model: Any, active: Sequence[str], parameters: Parameters) -> Likelihood:
    """The likelihood in the ``active`` coefficients or normfactors.

    The other coefficients, and the fixed parameters, keep their ``values``.
    """
    config = model.config
    coefficients = getattr(config, "coefficients", {})
    held = {name: float(parameters.values[config.par_slice(name).start]) for name in coefficients}
    if isinstance(model, GaussianModel):
        return GaussianLikelihood(active, held, model.prediction, model.whiten, model.bins)
    # Only HistFactory needs compiled code, which takes a moment to load.
    from pyhf_eft.likelihood.histfactory.from_pyhf import binned_likelihood

    return binned_likelihood(
        model,
        active,
        held,
        parameters.values,
        (parameters.lower, parameters.upper),
        parameters.fixed,
    )
