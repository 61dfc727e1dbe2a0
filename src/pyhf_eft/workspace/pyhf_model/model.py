"""A pyhf model that accepts the EFT modifiers and the Combine modifiers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Terms, coefficient_names
from pyhf_eft.workspace.pyhf_model.coefficients import Coefficient, Config, describe
from pyhf_eft.workspace.pyhf_model.combine_appliers import COMBINE_SET
from pyhf_eft.workspace.pyhf_model.deferred import is_large, set_up_deferred
from pyhf_eft.workspace.pyhf_model.modifiers import MODIFIER_SET, sample_product
from pyhf_eft.workspace.pyhf_model.staterrors import dropped_errors, with_template_errors
from pyhf_eft.workspace.pyhf_model.validation import check_channels
from pyhf_eft.workspace.storage.schema import check_stock

#: The relative systematic error per bin that is assumed when a coefficient's bounds are derived. It
#: is generous, so that the bounds stay wide where systematics dominate.
_ASSUMED_SYSTEMATIC = 0.2

#: What pyhf raises for a spec or an operation that it cannot use.
PYHF_ERRORS: tuple[type[Exception], ...] = tuple(
    kind
    for kind in vars(pyhf.exceptions).values()
    if isinstance(kind, type) and issubclass(kind, Exception)
)
#: While pyhf builds a model, a faulty spec can also raise these built-in errors.
_BUILD_ERRORS: tuple[type[Exception], ...] = (*PYHF_ERRORS, AssertionError, TypeError, ValueError)


class Model(pyhf.Model):
    """A ``pyhf.Model`` whose spec may hold ``eftscale`` and ``eftterm``.

    It takes pyhf's arguments. A ``modifier_set`` adds to the stock and EFT modifiers.
    """

    def __init__(
        self,
        spec: Mapping[str, Any],
        modifier_set: Mapping[str, Any] | None = None,
        batch_size: int | None = None,
        validate: bool = True,
        poi_name: str | None = None,
        **options: Any,
    ) -> None:
        if validate:
            check_stock(spec, "model")
            check_channels(spec["channels"])
        spec = with_template_errors(spec)
        modifiers = {**pyhf.modifiers.histfactory_set, **MODIFIER_SET, **COMBINE_SET}
        try:
            # Fits evaluate the caller's own modifiers through pyhf, and so need its tables.
            if not modifier_set and is_large(spec):
                set_up_deferred(self, spec, modifiers, batch_size, **options)
            else:
                modifiers |= modifier_set or {}
                super().__init__(
                    spec, modifiers, batch_size, validate=False, poi_name=None, **options
                )
        except _BUILD_ERRORS as error:
            raise InputError(f"pyhf cannot build the model: {_cause(error, spec)}") from error
        self.config.__class__ = Config
        self.config.set_coefficients(_describe_coefficients(self.spec))
        self.config.set_poi(poi_name or None)
        #: The caller's own modifiers, with which the model can be built again.
        self.modifier_set = modifier_set
        #: What every result repeats about the input, as records and as texts.
        self.remarks = dropped_errors(self.spec["channels"])
        self.notes = tuple(map(str, self.remarks))


def _cause(error: Exception, spec: Mapping[str, Any]) -> str:
    """The reason why pyhf could not build a model, explained where pyhf's error does not say."""
    if isinstance(error, AssertionError):
        return "a staterror name is used by different samples in different channels"
    lumi: Any = next((p for p in spec.get("parameters", []) if p["name"] == "lumi"), {})
    if isinstance(error, TypeError) and not {"auxdata", "sigmas", "bounds", "inits"} <= set(lumi):
        return f"{error} (a lumi modifier needs auxdata, sigmas, bounds and inits in 'parameters')"
    return str(error)


def _describe_coefficients(spec: Mapping[str, Any]) -> dict[str, Coefficient]:
    """The settings of each coefficient, derived from its effect on the total yields."""
    sizes = [len(channel["samples"][0]["data"]) for channel in spec["channels"]]
    edges = np.cumsum([0, *sizes])
    samples = [
        (slice(edges[index], edges[index + 1]), np.array(sample["data"]), sample_product(sample))
        for index, channel in enumerate(spec["channels"])
        for sample in channel["samples"]
    ]
    settings = {setting["name"]: setting for setting in spec.get("parameters", [])}
    result = {}
    polynomials = (
        terms for _, _, product in samples for terms in (*product.factors, *product.divisors)
    )
    names = coefficient_names(monomial for terms in polynomials for monomial in terms)
    alone = [(bins, nominal, product.each_alone()) for bins, nominal, product in samples]
    for name in names:
        yields: Terms = {(): np.zeros(edges[-1])}
        for bins, nominal, products in alone:
            for monomial, values in products.get(name, products[""]).items():
                yields.setdefault(monomial, np.zeros(edges[-1]))[bins] += nominal * values
        variance = np.maximum(yields[()], 1.0)
        loose_variance = variance + (_ASSUMED_SYSTEMATIC * yields[()]) ** 2
        result[name] = describe(
            settings.get(name, {}),
            {monomial: values / np.sqrt(variance) for monomial, values in yields.items()},
            {monomial: values / np.sqrt(loose_variance) for monomial, values in yields.items()},
        )
    return result
