"""Build the HistFactory likelihood of a pyhf model, and check it against pyhf's own rates.

The compiled rates are compared with pyhf's at points that put every parameter into each regime of
its interpolation. If they differ, or if a modifier is unknown, the likelihood evaluates through
pyhf. If even that disagrees, the model is refused. For a model that is too large for pyhf's dense
tables, only the interpolation codes are compared, on a model with one bin.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyhf

from pyhf_eft.exceptions import InputError
from pyhf_eft.likelihood.base import Nuisances
from pyhf_eft.likelihood.histfactory.binned import BinnedLikelihood
from pyhf_eft.likelihood.histfactory.deviance import NONE, NORMAL, POISSON, Constraints
from pyhf_eft.likelihood.histfactory.fallback import PyhfYields, through_pyhf
from pyhf_eft.likelihood.histfactory.tables import Cells
from pyhf_eft.likelihood.histfactory.yields import CompiledYields
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.pyhf_model.combine_appliers import COMBINE_SET
from pyhf_eft.workspace.pyhf_model.deferred import DeferredMainModel
from pyhf_eft.workspace.pyhf_model.model import Model
from pyhf_eft.workspace.pyhf_model.modifiers import MODIFIER_SET

_KNOWN = {**pyhf.modifiers.histfactory_set, **MODIFIER_SET, **COMBINE_SET}
_PER_BIN = ("staterror", "shapesys", "binerror", "bincount")
#: The most numbers in a dense matrix of the fits. One such matrix takes 200 MB, and the fits of a
#: model of this size take about 4 GB in all.
MAX_SIZE = 25_000_000
#: One value of α in each regime of every interpolation code.
_REGIMES = np.array([-1.6, -0.55, 0.45, 1.7])


def binned_likelihood(
    model: Any,
    active: Sequence[str],
    held: Mapping[str, float],
    values: Array,
    bounds: tuple[Array, Array],
    fixed: Array,
) -> BinnedLikelihood:
    """The likelihood in the ``active`` coefficients, with the others at their ``held`` values.

    The last three arguments cover all of pyhf's parameters.
    """
    _check_size(model.config)
    config, cells = model.config, Cells(model, active, held)
    chosen = [config.par_slice(name).start for name in active]
    is_free = ~fixed
    is_free[[*chosen, *(config.par_slice(name).start for name in held)]] = False
    settled = values.copy()
    settled[chosen] = 1.0  # an active normfactor acts through its monomial instead
    constraints, nominal, template = _constraints(config, values)
    constrained, kinked, names = constraints.kind != NONE, cells.kinked(), config.par_names
    bins = [f"{name}[{i}]" for name, size in config.channel_nbins.items() for i in range(size)]

    def build(through_tables: bool) -> BinnedLikelihood:
        local = np.where(constrained & through_tables, cells.local_bins(), -1)
        free = np.flatnonzero(is_free)
        free = free[np.lexsort((constrained[free], local[free]))]
        tables = cells.tables(free, local[free][local[free] >= 0], settled)
        yields = (
            CompiledYields(tables)
            if through_tables
            else PyhfYields(tables, model, cells.polynomial(), settled, free)
        )
        nuisances = Nuisances(
            names=tuple(names[index] for index in free),
            indices=free,
            start=values[free],
            nominal=nominal[free],
            lower=bounds[0][free],
            upper=bounds[1][free],
            constrained=constrained[free],
            kinked=kinked[free],
        )
        own = Constraints(*(array[free] for array in constraints))
        return BinnedLikelihood(
            active, cells.monomials, cells.basis, bins, nuisances, yields, own, template
        )

    is_large = isinstance(model.main_model, DeferredMainModel)
    for through_tables in (True, False) if is_large or _all_known(model) else (False,):
        likelihood = build(through_tables)
        if through_tables and is_large:
            agrees = _interpolates_alike(model)
        else:
            agrees = _agrees(likelihood, model, values, chosen)
        if agrees:
            return likelihood
    raise InputError(
        f"the model's yields are not the polynomials in {', '.join(active)} that its spec "
        "describes; only the EFT modifiers and normfactor may depend on a tested parameter"
    )


def _check_size(config: Any) -> None:
    """Refuse a model if its dense Jacobian or covariance in the shared parameters is too large."""
    local = {name for name, kind in config.modifiers if kind in _PER_BIN}
    sizes = (config.param_set(name).n_parameters for name in config.par_order if name not in local)
    bins, shared = config.nmaindata, sum(sizes)
    if max(bins, shared) * shared > MAX_SIZE:
        raise InputError(
            f"the model has {bins} bins and {shared} shared parameters, and the larger of the two "
            f"times the parameters may not exceed {MAX_SIZE:,}; prune systematics or merge bins"
        )


def _all_known(model: Any) -> bool:
    appliers = model.main_model.modifiers_appliers
    kinds = {kind for _, kind in model.config.modifiers}
    return all(kind in _KNOWN and type(appliers[kind]) is _KNOWN[kind][1] for kind in kinds)


def _interpolates_alike(model: Any) -> bool:
    """Compare with pyhf on a one-bin model, in place of one too large for pyhf to evaluate."""
    modifiers = [
        {"name": "a", "type": "histosys", "data": {"hi_data": [13.0], "lo_data": [9.0]}},
        {"name": "b", "type": "normsys", "data": {"hi": 1.3, "lo": 0.9}},
    ]
    sample = {"name": "s", "data": [10.0], "modifiers": modifiers}
    spec = {"channels": [{"name": "c", "samples": [sample]}]}
    small = Model(spec, modifier_settings=model.config.modifier_settings, validate=False)
    bounds, nothing = (np.full(2, -5.0), np.full(2, 5.0)), np.zeros(2)
    return binned_likelihood(small, [], {}, nothing, bounds, nothing > 0).analytic


def _constraints(config: Any, values: Array) -> tuple[Constraints, Array, Array]:
    """For all of pyhf's parameters: constraints, nominal values, and the data at ``values``."""
    kind, slot = np.zeros((2, config.npars), dtype=np.int64)
    size, nominal = np.ones(config.npars), np.array(config.suggested_init(), dtype=float)
    template = np.zeros(config.nmaindata + config.nauxdata)
    first = config.nmaindata
    for name in config.auxdata_order:
        paramset, own = config.param_set(name), config.par_slice(name)
        normal = paramset.pdf_type == "normal"
        kind[own], size[own] = (NORMAL, paramset.width()) if normal else (POISSON, paramset.factors)
        if not np.all(size[own] > 0):
            raise InputError(
                f"the constraint of {name!r} has the width or factor {size[own].min()}"
            )
        slot[own] = first + np.arange(paramset.n_parameters)
        first += paramset.n_parameters
        per_unit = 1.0 if normal else size[own]
        template[slot[own]] = values[own] * per_unit
        nominal[own] = np.array(paramset.auxdata) / per_unit
    return Constraints(kind, slot, size), nominal, template


def _agrees(likelihood: BinnedLikelihood, model: Any, values: Array, chosen: list[int]) -> bool:
    """Whether the rates equal pyhf's, at points well away from the nominal one."""
    for pars in _test_points(likelihood.nuisances, values, chosen):
        theta = pars[None, likelihood.nuisances.indices]
        ours = likelihood.rates(likelihood.basis(pars[None, chosen]), theta)[0]
        theirs = np.asarray(through_pyhf(model, model.main_model.expected_data, pars))
        tolerance = 1e-3 if pyhf.get_backend()[0].precision == "32b" else 1e-9
        theirs = theirs.reshape(-1, len(ours))[0]
        # Where a divisor is not positive the model has no rates, though pyhf computes some.
        if np.isfinite(ours).all() and not np.allclose(
            ours, theirs, tolerance, 1e-3 * tolerance * np.abs(ours).max()
        ):
            return False
    return True


def _test_points(nuisances: Nuisances, values: Array, chosen: list[int]) -> Iterator[Array]:
    """Yield test points, over which each interpolation parameter visits each regime once."""
    rng, nominal = np.random.default_rng(0), nuisances.nominal
    # Interpolation parameters lie around 0, and the rest are factors around 1.
    interpolating = nuisances.constrained & (nuisances.lower < 0) | (nominal == 0)
    turns = rng.integers(len(_REGIMES), size=len(nominal))
    for turn in range(len(_REGIMES)):
        pars = values.copy()
        factors = nominal * rng.uniform(0.8, 1.2, len(nominal))
        alphas = _REGIMES[(turns + turn) % len(_REGIMES)]
        pars[nuisances.indices] = np.where(interpolating, alphas, factors)
        sizes = np.where(values[chosen] == 0, 1.0, np.abs(values[chosen]))
        pars[chosen] = sizes * rng.uniform(1, 2, len(chosen))
        yield pars
