"""Turn a model into a likelihood in the chosen coefficients, once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError
from pyhf_eft.likelihood.base import Likelihood, Nuisances
from pyhf_eft.likelihood.binned import BinnedLikelihood, Constraints, Yields
from pyhf_eft.likelihood.fallback import PyhfYields, through_pyhf
from pyhf_eft.likelihood.gaussian import GaussianLikelihood
from pyhf_eft.likelihood.interpolation import Factors, Shifts
from pyhf_eft.likelihood.yields import FastYields, Tables
from pyhf_eft.polynomial import Array, Monomial, ordered, restrict
from pyhf_eft.workspace.gaussian import GaussianModel
from pyhf_eft.workspace.modifiers import EFT_TYPES, MODIFIER_SET, expand, sample_factors

_KNOWN = {**pyhf.modifiers.histfactory_set, **MODIFIER_SET}


@dataclass(frozen=True)
class Parameters:
    """Start or fixed values, bounds and fixed flags, in pyhf's order."""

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
        terms = restrict(model.terms, active, held)
        return GaussianLikelihood(active, terms, model.whiten, model.bins)

    chosen = [config.par_slice(name).start for name in active]
    is_free = ~parameters.fixed
    is_free[[*chosen, *(config.par_slice(name).start for name in coefficients)]] = False
    free = np.flatnonzero(is_free)
    values = parameters.values.copy()
    values[chosen] = 1.0  # an active normfactor acts through its monomial instead
    monomials, polynomial = _polynomial(model, active, held)
    normal, poisson, template = _constraints(config, free, parameters.values)
    constrained = np.isin(np.arange(len(free)), [*normal.parameters, *poisson.parameters])
    kinked, lopsided = _asymmetries(model)
    names = config.par_names
    nuisances = Nuisances(
        names=tuple(names[index] for index in free),
        indices=free,
        start=values[free],
        lower=parameters.lower[free],
        upper=parameters.upper[free],
        constrained=constrained,
        kinked=kinked[free],
        lopsided=lopsided[free],
    )
    bins = [f"{name}[{i}]" for name, size in config.channel_nbins.items() for i in range(size)]

    def candidates() -> Iterator[Yields]:
        appliers = model.main_model.modifiers_appliers
        if all(
            kind in _KNOWN and type(appliers[kind]) is _KNOWN[kind][1]
            for _, kind in config.modifiers
        ):
            yield FastYields(_tables(model, polynomial, values, free), constrained)
        yield PyhfYields(model, polynomial, values, free)

    for yields in candidates():
        likelihood = BinnedLikelihood(
            active, monomials, bins, nuisances, yields, (normal, poisson), template
        )
        if _agrees(likelihood, model, parameters.values, chosen):
            return likelihood
    raise InputError(
        f"the model's yields are not the polynomials in {', '.join(active)} that its spec "
        "describes; only eftscale, eftterm and normfactor may depend on a tested parameter"
    )


def _samples(model: Any) -> Iterator[tuple[int, slice, int, Mapping[str, Any]]]:
    """Each sample with its channel's number and bins, and its position in the channel."""
    for channel in model.spec["channels"]:
        number = model.config.channels.index(channel["name"])
        for position, sample in enumerate(channel["samples"]):
            yield number, model.config.channel_slices[channel["name"]], position, sample


def _modifiers(sample: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Like pyhf, keep the last of two modifiers with one name and type."""
    return list({(m["type"], m["name"]): m for m in sample["modifiers"]}.values())


def _polynomial(
    model: Any, active: Sequence[str], held: Mapping[str, float]
) -> tuple[list[Monomial], Array]:
    """The monomials, and the EFT factor with shape (1 + monomials, pyhf's samples, bins)."""
    config = model.config
    expanded = [
        (
            bins,
            sample["name"],
            expand(sample_factors(sample, active), len(sample["data"]), active, held),
        )
        for _, bins, _, sample in _samples(model)
    ]
    monomials = ordered(monomial for _, _, terms in expanded for monomial in terms)
    row = {monomial: index for index, monomial in enumerate([(), *monomials])}
    table = np.zeros((len(row), len(config.samples), config.nmaindata))
    for bins, name, terms in expanded:
        for monomial, factors in terms.items():
            table[row[monomial], config.samples.index(name), bins] = factors
    return monomials, table


def _tables(model: Any, polynomial: Array, values: Array, free: Array) -> Tables:
    config, main = model.config, model.main_model
    depth = max(len(channel["samples"]) for channel in model.spec["channels"])
    grid, channels = (depth, config.nmaindata), len(config.channels)
    shifted, scaled = (
        {name: row for row, name in enumerate(n for n, kind in config.modifiers if kind == wanted)}
        for wanted in ("histosys", "normsys")
    )
    nominal, factor = np.zeros(grid), np.zeros((len(polynomial), *grid))
    up, down = np.zeros((2, len(shifted), *grid))
    hi, lo = np.ones((2, len(scaled), depth, channels))
    layers: list[Array] = []
    for channel, bins, position, sample in _samples(model):
        nominal[position, bins] = sample["data"]
        factor[:, position, bins] = polynomial[:, config.samples.index(sample["name"]), bins]
        used = 0
        for modifier in _modifiers(sample):
            kind, name, data = modifier["type"], modifier["name"], modifier["data"]
            if kind == "histosys":
                up[shifted[name], position, bins] = data["hi_data"] - nominal[position, bins]
                down[shifted[name], position, bins] = data["lo_data"] - nominal[position, bins]
            elif kind == "normsys":
                hi[scaled[name], position, channel] = data["hi"]
                lo[scaled[name], position, channel] = data["lo"]
            elif kind not in EFT_TYPES:
                if used == len(layers):
                    layers.append(np.full(grid, config.npars))
                layers[used][position, bins] = _indices(model, kind, name, channel)
                used += 1
    cells, clip = nominal.size, main.clip_sample_data
    channel_of = np.repeat(np.arange(channels), list(config.channel_nbins.values()))
    return Tables(
        bins=config.nmaindata,
        nominal=nominal.ravel(),
        polynomial=factor.reshape(-1, cells),
        blocks=(np.arange(depth)[:, None] * channels + channel_of).ravel(),
        shifts=Shifts(up.reshape(-1, cells), down.reshape(-1, cells), _code(model, "histosys")),
        shift_parameters=np.array([config.par_slice(name).start for name in shifted], dtype=int),
        factors=Factors(
            hi.reshape(-1, depth * channels),
            lo.reshape(-1, depth * channels),
            _code(model, "normsys"),
        ),
        factor_parameters=np.array([config.par_slice(name).start for name in scaled], dtype=int),
        layers=np.array(layers, dtype=int).reshape(-1, cells),
        values=np.append(values, 1.0),
        free=free,
        clip_sample=clip,
        clip_bin=main.clip_bin_data,
        clipped_rest=(len(config.samples) - depth) * max(clip or 0.0, 0.0),
    )


def _indices(model: Any, kind: str, name: str, channel: int) -> Array | int:
    """The parameter by which a modifier multiplies each bin of a channel."""
    config = model.config
    start = int(config.par_slice(name).start)
    if kind in ("normfactor", "lumi"):
        return start
    size = config.channel_nbins[config.channels[channel]]
    if kind == "staterror" and config.param_set(name).n_parameters > size:
        # A staterror in several channels has its own parameters in each.
        earlier = {
            number
            for number, _, _, sample in _samples(model)
            if number < channel
            and any((m["type"], m["name"]) == (kind, name) for m in sample["modifiers"])
        }
        start += sum(config.channel_nbins[config.channels[number]] for number in earlier)
    # Bins beyond the size of a shared shapefactor get parameter 0 in pyhf.
    index = start + np.arange(size)
    return np.where(index < config.par_slice(name).stop, index, 0)


def _code(model: Any, kind: str) -> str:
    return str(getattr(model.main_model.modifiers_appliers.get(kind), "interpcode", ""))


def _constraints(config: Any, free: Array, values: Array) -> tuple[Constraints, Constraints, Array]:
    """The Gaussian and Poisson constraints of free parameters, and data expected at ``values``."""
    position = {int(index): place for place, index in enumerate(free)}
    rows: dict[str, list[tuple[int, int, float]]] = {"normal": [], "poisson": []}
    template = [0.0] * config.nmaindata
    for name in config.auxdata_order:
        paramset = config.param_set(name)
        normal = paramset.pdf_type == "normal"
        sizes = paramset.width() if normal else paramset.factors
        for index, size in enumerate(sizes, config.par_slice(name).start):
            if not size > 0:
                raise InputError(f"the constraint of {name!r} has the width or factor {size}")
            if index in position:
                rows[paramset.pdf_type].append((position[index], len(template), size))
            template.append(values[index] * (1.0 if normal else size))
    tables = (np.array(entries).reshape(-1, 3).T for entries in rows.values())
    first, second = (Constraints(a.astype(int), b.astype(int), sizes) for a, b, sizes in tables)
    return first, second, np.array(template)


def _asymmetries(model: Any) -> tuple[Array, Array]:
    """Which parameters have a kink at 0, and which have very unequal up and down variations."""
    config = model.config
    odd, even = np.zeros((2, config.npars))
    kinked = np.zeros(config.npars, dtype=bool)
    for _, _, _, sample in _samples(model):
        nominal = np.array(sample["data"], dtype=float)
        for modifier in sample["modifiers"]:
            kind, data = modifier["type"], modifier["data"]
            if kind == "histosys":
                up, down = data["hi_data"] - nominal, data["lo_data"] - nominal
            elif kind == "normsys":
                up, down = nominal * np.log(data["hi"]), nominal * np.log(data["lo"])
            else:
                continue
            index = config.par_slice(modifier["name"]).start
            odd[index] += (up - down) @ (up - down)
            even[index] += (up + down) @ (up + down)
            kinked[index] |= _code(model, kind) in ("code0", "code1")
    return kinked & (even > 1e-20 * odd), even > 0.01 * odd


def _agrees(likelihood: Likelihood, model: Any, values: Array, chosen: list[int]) -> bool:
    """Whether the rates equal pyhf's at a point well away from the nominal one."""
    rng = np.random.default_rng(0)
    nuisances, pars = likelihood.nuisances, values.copy()
    # Interpolation parameters start at 0 and must reach both sides of ±1; the rest are factors.
    width = np.where(nuisances.start == 0, 1.5, 0.2 * nuisances.start)
    theta = pars[nuisances.indices] = nuisances.start + width * rng.uniform(-1, 1, len(width))
    pars[chosen] = (np.abs(values[chosen]) + (values[chosen] == 0)) * rng.uniform(1, 2, len(chosen))
    ours = likelihood.rates(likelihood.basis(pars[None, chosen]), theta[None])[0]
    theirs = np.asarray(through_pyhf(model, model.main_model.expected_data, pars))
    tolerance = 1e-9 if theirs.dtype == np.float64 else 1e-3
    theirs = theirs.reshape(-1, len(ours))[0]
    return bool(
        np.allclose(ours, theirs, rtol=tolerance, atol=1e-3 * tolerance * np.abs(ours).max())
    )
