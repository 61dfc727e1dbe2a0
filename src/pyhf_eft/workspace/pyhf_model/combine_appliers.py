"""pyhf's builders and appliers for the modifiers that ``combine_modifiers`` defines.

They use pyhf's ``tensorlib``, and are the reference for the compiled form. A datacard can have
thousands of samples, so those whose modifiers have the same shape are computed together. In the
``einsum`` subscripts, s is a sample, m a modifier, b a bin, and a is a row of pyhf's batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.pyhf_model.combine_modifiers import (
    LEAST_BASE,
    LOGNORMAL_REGION,
    TWO_WIDTHS_REGION,
    Morphing,
    Spec,
    base_parts,
    is_plain_factor,
    lognormal_parts,
    required_parameter,
)

#: The options of a sample's modifiers, which decide what is computed, and their arrays of numbers.
_Prepared = tuple[tuple[Any, ...], tuple[Array, ...]]
#: For each channel and sample: its nominal yields, and its modifiers of one type.
_SampleModifiers = dict[tuple[str, str], tuple[Array, list[Spec]]]


class _Builder:
    """Collects the modifiers of one type, by channel and sample."""

    is_shared = True

    def __init__(self, config: Any) -> None:
        self.required_parsets: dict[str, list[dict[str, Any]]] = {}
        self._found: _SampleModifiers = {}

    def append(self, key: str, channel: str, sample: str, thismod: Any, defined_samp: Any) -> None:
        if not thismod:
            return
        if (channel, sample) not in self._found:
            self._found[channel, sample] = np.array(defined_samp["data"], dtype=float), []
        self._found[channel, sample][1].append(thismod)
        needed, known = (
            required_parameter(thismod),
            self.required_parsets.setdefault(thismod["name"], []),
        )
        if needed not in known:
            known.append(needed)

    def finalize(self) -> _SampleModifiers:
        return self._found


class _Applier:
    """Base class of the appliers, which assemble the effects on all samples and channels."""

    op_code = "multiplication"

    def __init__(
        self,
        modifiers: Any,
        pdfconfig: Any,
        builder_data: _SampleModifiers,
        batch_size: int | None = None,
    ) -> None:
        self._rows = batch_size or 1
        row_of = {sample: row for row, sample in enumerate(pdfconfig.samples)}
        alike: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
        for (channel, sample), (nominal, own) in builder_data.items():
            options, numbers = self._prepare(own, nominal)
            first = [pdfconfig.par_slice(modifier["name"]).start for modifier in own]
            place = row_of[sample], pdfconfig.channel_slices[channel]
            alike.setdefault((len(nominal), len(own), options), []).append((place, first, *numbers))
        #: For each sample and bin, its place among the effects of all groups. Place 0 holds the
        #: value that has no effect.
        self._places = np.zeros((len(row_of), sum(pdfconfig.channel_nbins.values())), dtype=int)
        #: For each group of samples: its number of bins, and the arguments of ``_effect``.
        self._groups, count = [], 1
        for (bins, _, options), members in alike.items():
            places, *arrays = zip(*members, strict=True)
            self._groups.append((bins, (*map(np.array, arrays), *options)))
            for place in places:
                self._places[place], count = count + np.arange(bins), count + bins

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> _Prepared:
        """The options and the numbers that :meth:`_effect` needs for one sample."""
        return (), (np.array([m["data"] for m in modifiers], dtype=float),)

    def _effect(self, pars: Any, *arguments: Any) -> Any:
        """The effects on a group of samples, with shape (samples, bins or 1, batch).

        The first argument holds the index in ``pars`` of each modifier's first parameter. Then come
        the numbers from :meth:`_prepare`, each with a first axis for the samples, and the options.
        """
        raise NotImplementedError

    def apply(self, pars: Any) -> Any:
        if not self._groups:
            return None
        tensorlib, _ = pyhf.get_backend()
        pars = tensorlib.einsum("ap->pa", tensorlib.reshape(pars, (self._rows, -1)))
        parts = [tensorlib.ones((1, self._rows)) * (self.op_code != "addition")]
        for bins, arguments in self._groups:
            by_bin = self._effect(pars, *arguments) * tensorlib.ones((bins, 1))
            parts.append(tensorlib.reshape(by_bin, (-1, self._rows)))
        effects = tensorlib.einsum("sba->sab", _take(tensorlib.concatenate(parts), self._places))
        return tensorlib.reshape(effects, (1, *tensorlib.shape(effects)))


def _take(rows: Any, indices: Array) -> Any:
    tensorlib, _ = pyhf.get_backend()
    return tensorlib.gather(rows, tensorlib.astensor(indices, dtype="int"))


def _for_batch(numbers: Array) -> Any:
    """The numbers as a tensor, with a last axis of length 1 for the batch."""
    return pyhf.get_backend()[0].astensor(numbers[..., None])


def _smooth_abs(x: Any) -> Any:
    tensorlib, _ = pyhf.get_backend()
    square = x * x
    rounded = square * (15 + square * (3 * square - 10)) / 8
    return tensorlib.where(square < 1, rounded, tensorlib.abs(x))


def _interpolate(theta: Any, odd: Array, even: Array, regions: Any) -> Any:
    """The sum over modifiers of odd × θ + even × smooth_abs(θ / region)."""
    tensorlib, _ = pyhf.get_backend()
    linear = tensorlib.einsum("smb,sma->sba", tensorlib.astensor(odd), theta)
    curves = _smooth_abs(theta / regions)
    return linear + tensorlib.einsum("smb,sma->sba", tensorlib.astensor(even), curves)


def _smooth_cut(yields: Any, corners: Array) -> Any:
    """max(yields, 0), with a parabola that rounds off the corner between ±``corners``."""
    tensorlib, _ = pyhf.get_backend()
    corner = _for_batch(corners)
    parabola = (yields + corner) ** 2 / _for_batch(np.where(corners > 0, 4 * corners, 1.0))
    return tensorlib.where(
        yields >= corner, yields, tensorlib.where(yields > -corner, parabola, 0 * yields)
    )


class _Lognormal(_Applier):
    name = "lognormal"

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> _Prepared:
        return (), tuple(part[:, None] for part in lognormal_parts(modifiers))

    def _effect(self, pars: Any, *arguments: Any) -> Any:
        first, odd, even = arguments
        exponent = _interpolate(_take(pars, first), odd, even, LOGNORMAL_REGION)
        return pyhf.get_backend()[0].exp(exponent)


class _Morph(_Applier):
    name = "morph"
    op_code = "addition"

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> _Prepared:
        own = Morphing(modifiers, nominal)
        numbers = own.odd, own.even, own.regions, own.corners, nominal
        return (own.log, own.sign, own.normalise), numbers

    def _effect(self, pars: Any, *arguments: Any) -> Any:
        tensorlib, _ = pyhf.get_backend()
        first, odd, even, regions, corners, nominal, log, sign, normalise = arguments
        change = _interpolate(_take(pars, first), odd, even, _for_batch(regions))
        start = _for_batch(nominal)
        shape = start * tensorlib.exp(change) if log else start + change
        if sign:
            shape = sign * _smooth_cut(sign * shape, corners)
        if normalise:
            ratios = _for_batch(nominal.sum(axis=1)) / tensorlib.sum(shape, axis=1)
            shape = tensorlib.einsum("sba,sa->sba", shape, ratios)
        return shape - start


class _RateFactor(_Applier):
    name = "ratefactor"

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> _Prepared:
        rows = [(*base_parts(m), m["data"].get("power", 1), is_plain_factor(m)) for m in modifiers]
        return (), tuple(np.array(rows, dtype=float).T)

    def _effect(self, pars: Any, *arguments: Any) -> Any:
        tensorlib, _ = pyhf.get_backend()
        theta = _take(pars, arguments[0])
        start, odd, even, power, is_plain = map(_for_batch, arguments[1:])
        base = start + odd * theta + even * _smooth_abs(theta / TWO_WIDTHS_REGION)
        powers = tensorlib.power(tensorlib.clip(base, LEAST_BASE, None), power)
        product = tensorlib.product(tensorlib.where(is_plain > 0, theta, powers), axis=1)
        return tensorlib.reshape(product, (len(arguments[0]), 1, -1))


class _BinError(_Applier):
    name = "binerror"
    op_code = "addition"

    def _effect(self, pars: Any, *arguments: Any) -> Any:
        tensorlib, _ = pyhf.get_backend()
        first, sizes = arguments
        pulls = _take(pars, first[..., None] + np.arange(sizes.shape[-1]))
        return tensorlib.einsum("smb,smba->sba", tensorlib.astensor(sizes), pulls)


class _BinCount(_Applier):
    name = "bincount"

    def _effect(self, pars: Any, *arguments: Any) -> Any:
        first, counts = arguments
        factors = _take(pars, first[..., None] + np.arange(counts.shape[-1]))
        return pyhf.get_backend()[0].product(factors, axis=1)


#: The builder and the applier of each Combine modifier, as in pyhf's ``modifier_set``.
COMBINE_SET = {
    applier.name: (_Builder, applier)
    for applier in (_Lognormal, _Morph, _RateFactor, _BinError, _BinCount)
}
