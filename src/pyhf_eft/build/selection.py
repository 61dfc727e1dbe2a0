"""Keep only some coefficients, or only the linear terms."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from pyhf_eft.build.editing import Spec, as_loaded
from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import Monomial, Terms, format_monomial, parse_monomial, parse_terms
from pyhf_eft.workspace import files
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.validation import template_monomial


def keep(
    workspace: files.Source, coefficients: Sequence[str] | None = None, *, linear: bool = False
) -> Workspace | GaussianMeasurement:
    """Drop the terms with other coefficients, which sets those to 0.

    ``linear=True`` also drops every term above first order, including those that arise when two
    factors on a sample multiply.
    """
    loaded = as_loaded(workspace)
    spec = files.read(loaded)
    chosen = [coefficients] if isinstance(coefficients, str) else coefficients
    names = set(loaded.coefficients if chosen is None else chosen)
    for name in names - set(loaded.coefficients):
        raise InputError(f"{loaded.source}: {unknown('coefficient', name, loaded.coefficients)}")
    left: set[str] = set()

    def wanted(monomial: Monomial) -> bool:
        stays = set(monomial) <= names and not (linear and len(monomial) > 1)
        left.update(monomial * stays)
        return stays

    if isinstance(loaded, GaussianMeasurement):
        spec["terms"] = {k: v for k, v in spec["terms"].items() if wanted(parse_monomial(k))}
        configs = [spec]
    else:
        for channel in spec["channels"]:
            channel["samples"] = [s for s in channel["samples"] if wanted(template_monomial(s))]
            for sample in channel["samples"]:
                _trim(sample, wanted, linear)
        configs = [measurement["config"] for measurement in spec["measurements"]]
    if loaded.coefficients and not left:
        raise InputError(f"{loaded.source}: no {'linear ' * linear}term is left")
    if names - left:
        lost = ", ".join(sorted(names - left))
        warnings.warn(f"No term of {lost} is left.", InputWarning, stacklevel=2)
    gone = set(loaded.coefficients) - left
    for config in configs:
        if "parameters" in config:
            config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone]
        if config.get("poi") in gone:
            config["poi"] = min(left)
    return type(loaded)(spec, source=loaded.source)


def _trim(sample: Spec, wanted: Callable[[Monomial], bool], linear: bool) -> None:
    scales = [m for m in sample["modifiers"] if m["type"] == "eftscale"]
    higher = linear and bool(template_monomial(sample))
    for scale in scales:
        scale["data"] = {
            k: v for k, v in scale["data"].items() if not higher and wanted(parse_monomial(k))
        }
    if linear and len(scales) > 1:
        # To first order, a product of factors is the sum of their terms.
        total: Terms = {}
        for scale in scales:
            for monomial, values in parse_terms(scale["data"], len(sample["data"])).items():
                total[monomial] = np.add(total.get(monomial, 0.0), values)
            scale["data"] = {}
        scales[0]["data"] = {format_monomial(m): values.tolist() for m, values in total.items()}
    sample["modifiers"] = [m for m in sample["modifiers"] if m["type"] != "eftscale" or m["data"]]
