"""Build a model again with the options that change its terms, its bins or its yields."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.builders.breakdowns import drop_bins
from pyhf_eft.builders.luminosity import scale_luminosity
from pyhf_eft.builders.selection import keep
from pyhf_eft.exceptions import InputError
from pyhf_eft.fitting.problem import checked_data
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.gaussian import GaussianMeasurement, GaussianModel
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.pyhf_model.model import Model


def rebuilt(model: Any, data: Any, options: Options) -> tuple[Any, Any]:
    """The model and its data with those options applied; the same ones if none is given."""
    has_fewer_terms, config = len(options.keep) or options.linear, model.config
    changes_yields = options.floor is not None or options.lumi_scale is not None
    if not (has_fewer_terms or changes_yields or len(options.drop_bins)):
        return model, data
    values = np.zeros(config.nmaindata) if options.blind else checked_data(data, model)
    settings: dict[str, Any] = {}
    if not isinstance(model, GaussianModel):
        settings = _arguments_of(model)
        loaded: Any = Workspace.build(model, values, validate=not settings["modifier_set"])
        settings |= {} if options.floor is None else {"clip_bin_data": options.floor}
    elif options.floor is None:
        poi = {"poi": config.poi_name} if config.poi_name else {}
        loaded = GaussianMeasurement({**model.spec, "observed": values, **poi})
    else:
        raise InputError("--floor is for workspaces; a Gaussian measurement may predict any value")
    if has_fewer_terms:
        loaded = keep(loaded, options.keep if len(options.keep) else None, linear=options.linear)
    if options.lumi_scale is not None:
        loaded = scale_luminosity(loaded, options.lumi_scale)
    if len(options.drop_bins):
        loaded = drop_bins(loaded, options.drop_bins)
    new = loaded.model(**settings)
    if options.blind:
        return new, None
    return new, loaded.data(new, include_auxdata=False) + _auxiliary_data(
        values, config, new.config
    )


def _arguments_of(model: Any) -> dict[str, Any]:
    """The arguments, besides its spec, with which a HistFactory model was built."""
    main, stock = model.main_model, [pair[1] for pair in pyhf.modifiers.histfactory_set.values()]
    if not isinstance(model, Model) and {*map(type, main.modifiers_appliers.values())} - {*stock}:
        raise InputError(
            "these options must build the model again, and pyhf does not keep its modifier_set; "
            "build it with pyhf_eft.load(..., validate=False).model(modifier_set=...)"
        )
    return {
        "modifier_set": getattr(model, "modifier_set", None),
        "modifier_settings": model.config.modifier_settings,
        "clip_bin_data": main.clip_bin_data,
        "clip_sample_data": main.clip_sample_data,
    }


def _auxiliary_data(data: Array, old: Any, new: Any) -> list[float]:
    """The caller's auxiliary data, which may be a toy's, for the parameters of the new model."""
    first, given = old.nmaindata, {}
    for name in old.auxdata_order:
        size = old.param_set(name).n_parameters
        if not np.array_equal(data[first : first + size], old.param_set(name).auxdata):
            given[name] = data[first : first + size].tolist()
        first += size
    values: list[float] = []
    for name in new.auxdata_order:
        own = new.param_set(name).auxdata
        if len(given.get(name, own)) != len(own):
            raise InputError(f"drop_bins cannot carry over your own auxiliary data of {name!r}")
        values += given.get(name, own)
    return values
