"""Implement ``eftscale``, ``eftterm`` and ``eftdivide`` as pyhf modifiers, with ``tensorlib``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.polynomial import (
    Array,
    Monomial,
    Terms,
    coefficient_names,
    ordered,
    parse_monomial,
    parse_terms,
)
from pyhf_eft.ratios import Product

EFT_TYPES = ("eftscale", "eftterm", "eftdivide")
#: The EFT modifier types whose data are terms relative to the sample's yield.
RELATIVE_TYPES = ("eftscale", "eftdivide")

#: How a coefficient enters pyhf's parameter list. The model's config sets the real values.
PARAMETER = {
    "paramset_type": "unconstrained",
    "n_parameters": 1,
    "is_scalar": True,
    "inits": (0.0,),
    "bounds": ((-1.0, 1.0),),
    "fixed": True,
}


def all_samples(spec: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The samples of every channel."""
    return (sample for channel in spec["channels"] for sample in channel["samples"])


def all_modifiers(spec: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The modifiers of every sample."""
    return (modifier for sample in all_samples(spec) for modifier in sample["modifiers"])


def template_monomial(sample: Mapping[str, Any]) -> Monomial:
    """The product of a sample's ``eftterm`` modifiers; empty for an ordinary sample."""
    names = [m["name"] for m in sample["modifiers"] if m["type"] == "eftterm"]
    return tuple(sorted(name for text in names for name in parse_monomial(text)))


def modifier_terms(
    modifier: Mapping[str, Any], bins: int, nonzero: set[str] | None = None
) -> Terms:
    """The polynomial by which an EFT modifier or a normfactor multiplies, or divides.

    If ``nonzero`` is given, relative terms with a coefficient outside it are left out.
    """
    if modifier["type"] in RELATIVE_TYPES:
        data = modifier["data"]
        if nonzero is not None:
            data = {text: data[text] for text in data if nonzero.issuperset(parse_monomial(text))}
        return {(): np.ones(bins), **parse_terms(data, bins)}
    name = modifier["name"]
    return {parse_monomial(name) if modifier["type"] == "eftterm" else (name,): np.ones(bins)}


def sample_product(
    sample: Mapping[str, Any], normfactors: Sequence[str] = (), nonzero: set[str] | None = None
) -> Product:
    """The product of the polynomials that multiply and divide a sample.

    The normfactors named in ``normfactors`` count as coefficients. If ``nonzero`` is given,
    relative terms with a coefficient outside it are left out.
    """
    bins = len(sample["data"])
    chosen = {
        (m["type"], m["name"]): modifier_terms(m, bins, nonzero)
        for m in sample["modifiers"]
        if m["type"] in EFT_TYPES or (m["type"] == "normfactor" and m["name"] in normfactors)
    }
    factors = [(kind, terms) for (kind, _), terms in chosen.items() if kind != "eftdivide"]
    divisors = [terms for (kind, _), terms in chosen.items() if kind == "eftdivide"]
    scales = [i for i, (kind, _) in enumerate(factors) if kind == "eftscale"]
    # A lone eftscale is a sum of templates, of which only the total yield must not be negative.
    positive = scales if len(scales) + len(divisors) > 1 else []
    return Product(bins, [terms for _, terms in factors], divisors, positive)


def sample_factors(sample: Mapping[str, Any], normfactors: Sequence[str] = ()) -> list[Terms]:
    """The polynomials that multiply a sample, followed by those that divide it."""
    product = sample_product(sample, normfactors)
    return [*product.factors, *product.divisors]


def spec_coefficients(spec: Mapping[str, Any]) -> list[str]:
    """The names of the Wilson coefficients in all channels, sorted."""
    factors = (factor for sample in all_samples(spec) for factor in sample_factors(sample))
    return coefficient_names(monomial for factor in factors for monomial in factor)


class _Builder:
    """Collects the polynomials of one modifier type, by sample and channel."""

    is_shared = True

    def __init__(self, config: Any) -> None:
        self.config = config
        self.required_parsets: dict[str, list[dict[str, Any]]] = {}
        self.factors: dict[tuple[str, str], list[Terms]] = {}

    def append(self, key: str, channel: str, sample: str, thismod: Any, defined_samp: Any) -> None:
        if not thismod:
            return
        terms = modifier_terms(thismod, self.config.channel_nbins[channel])
        self.factors.setdefault((channel, sample), []).append(terms)
        for name in coefficient_names(terms):
            self.required_parsets.setdefault(name, [PARAMETER])

    def finalize(self) -> dict[tuple[str, str], list[Terms]]:
        return self.factors


class _Applier:
    """Evaluates the polynomials as the product of a table with the values of the monomials.

    The table's axes are layer, monomial, sample and bin. Layer k holds the k-th polynomial of each
    sample, or the constant 1 if the sample has fewer.
    """

    op_code = "multiplication"

    def __init__(
        self,
        modifiers: Any,
        pdfconfig: Any,
        builder_data: dict[tuple[str, str], list[Terms]],
        batch_size: int | None = None,
    ) -> None:
        self._rows = batch_size or 1
        every = [terms for factors in builder_data.values() for terms in factors]
        monomials: list[Monomial] = [(), *ordered(m for terms in every for m in terms)]
        row = {monomial: index for index, monomial in enumerate(monomials)}
        layers = max(map(len, builder_data.values()), default=0)
        self._table = np.zeros((layers, len(row), len(pdfconfig.samples), pdfconfig.nmaindata))
        self._table[:, 0] = 1.0
        for (channel, sample), factors in builder_data.items():
            cells = self._table[
                :, :, pdfconfig.samples.index(sample), pdfconfig.channel_slices[channel]
            ]
            for layer, terms in enumerate(factors):
                cells[layer, 0] = 0.0
                for monomial, values in terms.items():
                    cells[layer, row[monomial]] = values
        # Each column lists the parameters of one monomial by their indices. A monomial of lower
        # degree is padded with the index of a 1 that ``apply`` appends to the parameters.
        self._columns: Array = np.full((len(monomials[-1]), len(row)), pdfconfig.npars)
        for index, monomial in enumerate(monomials):
            self._columns[: len(monomial), index] = [pdfconfig.par_slice(n).start for n in monomial]
        self._precompute()
        pyhf.events.subscribe("tensorlib_changed")(self._precompute)

    def _precompute(self) -> None:
        tensorlib, _ = pyhf.get_backend()
        self.table = tensorlib.astensor(self._table)
        self.columns = tensorlib.astensor(self._columns, dtype="int")
        self.ones = tensorlib.ones((1, self._rows))

    def apply(self, pars: Any) -> Any:
        if not len(self._table):
            return None
        tensorlib, _ = pyhf.get_backend()
        by_parameter = tensorlib.einsum("ap->pa", tensorlib.reshape(pars, (self._rows, -1)))
        padded = tensorlib.concatenate([by_parameter, self.ones])
        monomials = tensorlib.product(tensorlib.gather(padded, self.columns), axis=0)
        return tensorlib.einsum("lmsb,ma->lsab", self.table, monomials)


class _ScaleApplier(_Applier):
    name = "eftscale"


class _TermApplier(_Applier):
    name = "eftterm"


class _DivideApplier(_Applier):
    name = "eftdivide"

    def apply(self, pars: Any) -> Any:
        divisors = super().apply(pars)
        return None if divisors is None else 1 / divisors


#: The builder and the applier of each EFT modifier, as in pyhf's ``modifier_set``.
MODIFIER_SET = {
    "eftscale": (_Builder, _ScaleApplier),
    "eftterm": (_Builder, _TermApplier),
    "eftdivide": (_Builder, _DivideApplier),
}
