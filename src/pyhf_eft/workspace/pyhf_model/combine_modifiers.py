"""The pyhf modifiers for those parts of a Combine datacard that HistFactory cannot express.

A sample's yield is (its ``morph`` + its ``binerror``) × its ``lognormal``, ``ratefactor`` and
``bincount``. The modifiers use pyhf's ``tensorlib``, and are the reference for the compiled form.

Every interpolation here has the form odd × θ + even × smooth_abs(θ / region). The function
smooth_abs(x) is |x| for |x| ≥ 1, and a polynomial that joins the two sides smoothly in between.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array

Spec = Mapping[str, Any]

#: The two sides of an asymmetric log-normal are joined within this |θ|, as in Combine.
LOGNORMAL_REGION = 0.5
#: Fits stall at a sharp corner, so a morph's cut at 0 is rounded off within this share of the bin's
#: largest variation. That moves the yield by at most a quarter of this share of the variation.
_CORNER_SHARE = 0.01
#: The range of a Gaussian parameter on either side, in standard deviations, as in Combine.
GAUSSIAN_RANGE_SIGMAS = 7.0
#: The upper bound of a Poisson factor with the count N is 1 + (7√N + this)/N. With 30, the
#: probability there is below 10⁻¹² for any N.
_POISSON_TAIL = 30.0
#: The lower bound of a Poisson factor. It is pyhf's value, and keeps the logarithm finite.
MIN_POISSON_FACTOR = 1e-10
#: The two sides of a ``ratefactor`` with two widths are joined within this |θ|, since fits stall at
#: a sharp corner. That changes −2 ln L by about 0.001 at most.
TWO_WIDTHS_REGION = 0.1
#: The base of a ``ratefactor``'s power is clipped to at least this, because negative and fractional
#: powers need a positive base.
LEAST_BASE = 1e-30

#: A parameter with a unit Gaussian constraint. It has the settings of pyhf's normsys and histosys,
#: so that they can share a parameter with a lognormal or a morph.
_PULL_PARAMETER = {
    "paramset_type": "constrained_by_normal",
    "n_parameters": 1,
    "is_scalar": True,
    "inits": (0.0,),
    "bounds": ((-5.0, 5.0),),
    "fixed": False,
    "auxdata": (0.0,),
}
#: The parameter of a lognormal or morph with ``flat``, which is free between −1 and 1.
_FLAT_PARAMETER = {key: value for key, value in _PULL_PARAMETER.items() if key != "auxdata"} | {
    "paramset_type": "unconstrained",
    "bounds": ((-1.0, 1.0),),
}
#: The parameter of an unconstrained ratefactor. It has the settings of pyhf's normfactor, so that
#: the two types can share a parameter.
_FREE_PARAMETER = _FLAT_PARAMETER | {"inits": (1.0,), "bounds": ((0, 10),)}


def check_values(modifier: Spec, sample: Spec) -> None:
    """Check the numbers of a Combine modifier whose structure has passed the schema."""
    kind, data, bins = modifier["type"], modifier["data"], len(sample["data"])
    for key, values in ({"data": data} if isinstance(data, list) else data).items():
        if isinstance(values, list) and len(values) != bins:
            raise InputError(f"{key!r} has {len(values)} values for {bins} bins")
        least = min(values) if isinstance(values, list) else values
        if key in ("hi", "lo", "scale", "sigma", "sigma_lo") and least <= 0:
            raise InputError(f"{key!r} is {values} but must be positive")
        if key in ("data", "count") and least < 0 and kind != "binerror":
            raise InputError(f"{key!r} must not be negative")
    if kind == "morph":
        first = next(m for m in sample["modifiers"] if m["type"] == "morph")
        if morph_options(modifier) != morph_options(first):
            raise InputError("all morphs of a sample must agree in 'log' and 'normalise'")
        if any(morph_options(modifier)) and not sum(sample["data"]):
            raise InputError("'log' and 'normalise' need a sample whose yields do not add up to 0")


def morph_options(modifier: Spec) -> tuple[bool, bool]:
    """Whether a morph acts on the logarithm of the yields, and whether it keeps their sum."""
    return modifier["data"].get("log", False), modifier["data"].get("normalise", False)


class Morphing:
    """The interpolation of all morphs of one sample.

    Each morph shifts the yields, or their logarithms, by odd × θ + even × smooth_abs(θ / region).
    Every bin keeps the ``sign`` of the sample's sum. If that sum is 0, a bin may have either sign.
    """

    def __init__(self, modifiers: Sequence[Spec], nominal: Array) -> None:
        self.log, self.normalise = morph_options(modifiers[0])
        self.sign = float(np.sign(nominal.sum()))
        scales = np.array([[m["data"].get("scale", 1.0)] for m in modifiers])
        up, down = (
            self._change(np.array([m["data"][key] for m in modifiers], dtype=float), nominal)
            for key in ("hi_data", "lo_data")
        )
        # Combine joins the sides of every morph within the least scale of the sample.
        least = min(scales.min(), 1.0)
        self.regions = least / scales[:, 0]
        self.odd, self.even = scales * (up - down) / 2, least * (up + down) / 2
        #: For each bin, the distance from 0 within which the cut at 0 is rounded off. A logarithmic
        #: morph never crosses 0, so it needs no cut.
        self.corners = _CORNER_SHARE * (scales * np.maximum(np.abs(up), np.abs(down))).max(axis=0)
        if self.log or not self.sign:
            self.corners[:] = 0.0

    def _change(self, varied: Array, nominal: Array) -> Array:
        """The shift from the nominal to the varied yields, or of their logarithms with ``log``."""
        if not self.log:
            return varied - nominal
        filled = (self.sign * varied > 0) & (self.sign * nominal > 0)
        return np.log(np.where(filled, varied, 1.0) / np.where(filled, nominal, 1.0))


def lognormal_parts(modifiers: Sequence[Spec]) -> tuple[Array, Array]:
    """The arrays (odd, even) of lognormal modifiers, with one entry for each modifier.

    The logarithm of a factor is odd × θ + even × smooth_abs(θ / ``LOGNORMAL_REGION``).
    """
    up, down = (np.log([m["data"][key] for m in modifiers]) for key in ("hi", "lo"))
    return (up - down) / 2, LOGNORMAL_REGION * (up + down) / 2


def is_plain_factor(modifier: Spec) -> bool:
    """Whether a ``ratefactor`` multiplies by its parameter as it is."""
    return modifier["data"].get("power", 1) == 1 and "sigma_lo" not in modifier["data"]


def base_parts(modifier: Spec) -> tuple[float, float, float]:
    """The numbers (start, odd, even) of the base that a ``ratefactor`` raises to its power.

    The base is start + odd × θ + even × smooth_abs(θ / ``TWO_WIDTHS_REGION``).
    """
    data = modifier["data"]
    if "sigma_lo" not in data:
        return 0.0, 1.0, 0.0
    up, down = data["sigma"], data["sigma_lo"]
    return data["mean"], (up + down) / 2, TWO_WIDTHS_REGION * (up - down) / 2


def _required_parameter(modifier: Spec) -> dict[str, Any]:
    """The description of a modifier's parameter, for pyhf's ``required_parsets``."""
    kind, data = modifier["type"], modifier["data"]
    if kind in ("lognormal", "morph"):
        return _FLAT_PARAMETER if data.get("flat") else _PULL_PARAMETER
    if kind == "ratefactor" and "count" in data:
        return _poisson_parameter([data["count"]]) | {"is_scalar": True, "fixed": False}
    if kind == "ratefactor" and "mean" not in data:
        return _FREE_PARAMETER
    if kind == "ratefactor" and "sigma_lo" in data:
        return _PULL_PARAMETER
    if kind == "ratefactor":
        mean, sigma = data["mean"], data["sigma"]
        bounds = ((mean - GAUSSIAN_RANGE_SIGMAS * sigma, mean + GAUSSIAN_RANGE_SIGMAS * sigma),)
        return _PULL_PARAMETER | {
            "inits": (mean,),
            "auxdata": (mean,),
            "sigmas": (sigma,),
            "bounds": bounds,
        }
    by_bin = {"n_parameters": len(data), "is_scalar": False, "fixed": tuple(x == 0 for x in data)}
    if kind == "bincount":
        return _poisson_parameter([count or 1.0 for count in data]) | by_bin
    zeros, bounds_by_bin = (
        (0.0,) * len(data),
        ((-GAUSSIAN_RANGE_SIGMAS, GAUSSIAN_RANGE_SIGMAS),) * len(data),
    )
    return _PULL_PARAMETER | by_bin | {"inits": zeros, "auxdata": zeros, "bounds": bounds_by_bin}


def _poisson_parameter(counts: Sequence[float]) -> dict[str, Any]:
    """The description of factors with Poisson constraints from ``counts``.

    A factor's nominal value is 1. For a count of 0, the factor is the mean count itself.
    """
    return {
        "paramset_type": "constrained_by_poisson",
        "n_parameters": len(counts),
        "inits": tuple(1.0 if n else 0.0 for n in counts),
        "auxdata": tuple(counts),
        "factors": tuple(n or 1.0 for n in counts),
        "bounds": tuple(
            (MIN_POISSON_FACTOR, 1 + (GAUSSIAN_RANGE_SIGMAS * n**0.5 + _POISSON_TAIL) / n)
            if n
            else (0.0, _POISSON_TAIL)
            for n in counts
        ),
    }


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
            _required_parameter(thismod),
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
        self._rows, self._samples = batch_size or 1, pdfconfig.samples
        self._sizes = {name: pdfconfig.channel_nbins[name] for name in pdfconfig.channels}
        self._parts = {
            key: (
                np.array([pdfconfig.par_slice(m["name"]).start for m in own]),
                self._prepare(own, nominal),
            )
            for key, (nominal, own) in builder_data.items()
        }

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> Any:
        """The numbers that :meth:`_effect` needs for one sample."""
        return np.array([m["data"] for m in modifiers])

    def _effect(self, pars: Any, first: Array, numbers: Any) -> Any:
        """The effect on one sample, with shape (bins, batch), or (1, batch) if all bins agree.

        ``first`` holds the index in ``pars`` of each modifier's first parameter, and ``numbers`` is
        the result of :meth:`_prepare`.
        """
        raise NotImplementedError

    def apply(self, pars: Any) -> Any:
        if not self._parts:
            return None
        tensorlib, _ = pyhf.get_backend()
        pars = tensorlib.einsum("ap->pa", tensorlib.reshape(pars, (self._rows, -1)))
        ones = {name: tensorlib.ones((size, self._rows)) for name, size in self._sizes.items()}
        neutral = {name: one * (self.op_code != "addition") for name, one in ones.items()}

        def block(channel: str, sample: str) -> Any:
            if (channel, sample) not in self._parts:
                return neutral[channel]
            return ones[channel] * self._effect(pars, *self._parts[channel, sample])

        rows = [tensorlib.concatenate([block(c, s) for c in self._sizes]) for s in self._samples]
        effects = tensorlib.einsum("sba->sab", tensorlib.stack(rows))
        return tensorlib.reshape(effects, (1, *tensorlib.shape(effects)))


def _take(pars: Any, indices: Array) -> Any:
    tensorlib, _ = pyhf.get_backend()
    return tensorlib.gather(pars, tensorlib.astensor(indices, dtype="int"))


def _interpolate(theta: Any, odd: Array, even: Array, regions: Array) -> Any:
    """The sum over modifiers of odd × θ + even × smooth_abs(θ / region), by bin and batch row."""
    tensorlib, _ = pyhf.get_backend()
    x = theta / tensorlib.astensor(regions[:, None])
    square = x * x
    rounded = square * (15 + square * (3 * square - 10)) / 8
    both = tensorlib.concatenate([theta, tensorlib.where(square < 1, rounded, tensorlib.abs(x))])
    return tensorlib.einsum("mb,ma->ba", tensorlib.astensor(np.concatenate([odd, even])), both)


def _smooth_cut(yields: Any, corners: Array) -> Any:
    """max(yields, 0), with a parabola that rounds off the corner between ±``corners``."""
    tensorlib, _ = pyhf.get_backend()
    corner, divisor = tensorlib.astensor(corners), np.where(corners > 0, 4 * corners, 1.0)
    parabola = (yields + corner) ** 2 / tensorlib.astensor(divisor)
    return tensorlib.where(
        yields >= corner, yields, tensorlib.where(yields > -corner, parabola, 0 * yields)
    )


class _Lognormal(_Applier):
    name = "lognormal"

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> Any:
        odd, even = lognormal_parts(modifiers)
        return odd[:, None], even[:, None], np.full(len(odd), LOGNORMAL_REGION)

    def _effect(self, pars: Any, first: Array, numbers: Any) -> Any:
        return pyhf.get_backend()[0].exp(_interpolate(_take(pars, first), *numbers))


class _Morph(_Applier):
    name = "morph"
    op_code = "addition"

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> Any:
        return Morphing(modifiers, nominal), nominal[:, None]

    def _effect(self, pars: Any, first: Array, numbers: Any) -> Any:
        tensorlib, _ = pyhf.get_backend()
        morphing, nominal = numbers[0], tensorlib.astensor(numbers[1])
        change = _interpolate(_take(pars, first), morphing.odd, morphing.even, morphing.regions)
        shape = nominal * tensorlib.exp(change) if morphing.log else nominal + change
        if morphing.sign:
            shape = morphing.sign * _smooth_cut(morphing.sign * shape, morphing.corners[:, None])
        if morphing.normalise:
            shape = shape * tensorlib.sum(nominal) / tensorlib.sum(shape, axis=0)
        return shape - nominal


class _RateFactor(_Applier):
    name = "ratefactor"

    def _prepare(self, modifiers: Sequence[Spec], nominal: Array) -> Any:
        return modifiers

    def _effect(self, pars: Any, first: Array, numbers: Any) -> Any:
        tensorlib, _ = pyhf.get_backend()
        product = 1.0
        for index, modifier in zip(first[:, None], numbers, strict=True):
            factor = _take(pars, index)
            if not is_plain_factor(modifier):
                start, odd, even = np.reshape(base_parts(modifier), (3, 1, 1))
                shift = _interpolate(factor, odd, even, np.array([TWO_WIDTHS_REGION]))
                base = tensorlib.clip(shift + start.item(), LEAST_BASE, None)
                factor = base ** modifier["data"].get("power", 1)
            product = product * factor
        return product


class _BinError(_Applier):
    name = "binerror"
    op_code = "addition"

    def _effect(self, pars: Any, first: Array, numbers: Any) -> Any:
        tensorlib, _ = pyhf.get_backend()
        pulls = _take(pars, first[:, None] + np.arange(numbers.shape[1]))
        return tensorlib.einsum("mb,mba->ba", tensorlib.astensor(numbers), pulls)


class _BinCount(_Applier):
    name = "bincount"

    def _effect(self, pars: Any, first: Array, numbers: Any) -> Any:
        tensorlib, _ = pyhf.get_backend()
        factors = _take(pars, first[:, None] + np.arange(numbers.shape[1]))
        return tensorlib.product(factors, axis=0)


#: The builder and the applier of each Combine modifier, as in pyhf's ``modifier_set``.
COMBINE_SET = {
    applier.name: (_Builder, applier)
    for applier in (_Lognormal, _Morph, _RateFactor, _BinError, _BinCount)
}
