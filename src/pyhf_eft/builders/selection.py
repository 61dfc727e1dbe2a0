"""Keep only some coefficients, or only the linear terms."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from pyhf_eft.builders.editing import RATIO_KEYS, Spec, as_loaded, as_names
from pyhf_eft.builders.substitution import CANCELLED
from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import Array, Monomial, Terms, format_monomial, parse_monomial, parse_terms
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.modifiers import RELATIVE_TYPES, template_monomial
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import record


def keep(
    workspace: files.Source, coefficients: Sequence[str] | None = None, *, linear: bool = False
) -> Workspace | GaussianMeasurement:
    """Drop the terms with other coefficients, which sets those to 0.

    Args:
        workspace: A workspace or a Gaussian measurement: loaded, a dict, or a file.
        coefficients: The names to keep; by default all.
        linear: Whether to drop every term above first order too, including those that arise when
            two factors on a sample multiply. A ratio is expanded to first order.

    Returns:
        The copy with fewer terms. If its POI is gone, the first coefficient replaces it.

    Example:
        >>> terms = {"cW": 0.3, "cW*cW": 0.1, "cG": 0.2}
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": terms}
        >>> keep(spec, ["cW"], linear=True)["terms"]
        {'cW': 0.3}
    """
    loaded = as_loaded(workspace)
    spec = files.read(loaded)
    names = set(loaded.coefficients if coefficients is None else as_names(coefficients))
    strangers = names - set(loaded.coefficients)
    if strangers:
        message = unknown("coefficient", min(strangers), loaded.coefficients)
        raise InputError(f"{loaded.source}: {message}")
    left: set[str] = set()

    def wanted(monomial: Monomial) -> bool:
        stays = set(monomial) <= names and not (linear and len(monomial) > 1)
        if stays:
            left.update(monomial)
        return stays

    if isinstance(loaded, GaussianMeasurement):
        _trim_measurement(spec, wanted, linear)
        configs = [spec]
    else:
        for channel in spec["channels"]:
            channel["samples"] = [s for s in channel["samples"] if wanted(template_monomial(s))]
            for sample in channel["samples"]:
                _trim(sample, wanted, linear)
        configs = [measurement["config"] for measurement in spec["measurements"]]
    if loaded.coefficients and not left:
        raise InputError(f"{loaded.source}: no {'linear term' if linear else 'term'} is left")
    if names - left:
        lost = listing(sorted(names - left))
        warnings.warn(f"No term of {lost} is left.", InputWarning, stacklevel=2)
    gone = set(loaded.coefficients) - left
    for config in configs:
        if "parameters" in config:
            config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone]
        if config.get("poi") in gone:
            config["poi"] = min(left)
    if linear:
        record(spec, "linear terms")
    return type(loaded)(spec, source=loaded.source)


def _trim_measurement(spec: Spec, wanted: Callable[[Monomial], bool], linear: bool) -> None:
    terms, bins = _wanted(spec.get("terms", {}), wanted), len(spec["sm"])
    ratios = {key: [_wanted(one, wanted) for one in spec.pop(key, [])] for key in RATIO_KEYS}
    if linear and any(ratios.values()):
        sm = np.array(spec["sm"], dtype=float)
        parts = [(sm, one) for one in ratios.pop("factors")]
        parts += [(-sm, one) for one in ratios.pop("divisors")]
        terms = _first_order([(1.0, terms), *parts], bins)
    spec["terms"] = terms
    if not terms:
        del spec["terms"]
    for key, blocks in ratios.items():
        if any(blocks):
            spec[key] = [block for block in blocks if block]


def _trim(sample: Spec, wanted: Callable[[Monomial], bool], linear: bool) -> None:
    scales = [m for m in sample["modifiers"] if m["type"] in RELATIVE_TYPES]
    higher = linear and bool(template_monomial(sample))
    for scale in scales:
        scale["data"] = {} if higher else _wanted(scale["data"], wanted)
    if linear and [scale["type"] for scale in scales] not in ([], ["eftscale"]):
        parts = [(1.0 if m["type"] == "eftscale" else -1.0, m["data"]) for m in scales]
        for scale in scales:
            scale["data"] = {}
        scales[0].update(type="eftscale", data=_first_order(parts, len(sample["data"])))
    sample["modifiers"] = [
        m for m in sample["modifiers"] if m["type"] not in RELATIVE_TYPES or m["data"]
    ]


def _wanted(data: Spec, wanted: Callable[[Monomial], bool]) -> Spec:
    return {text: values for text, values in data.items() if wanted(parse_monomial(text))}


def _first_order(parts: Sequence[tuple[Array | float, Spec]], bins: int) -> Spec:
    """The weighted sum of linear terms: to first order, factors add and divisors subtract."""
    total: Terms = {}
    sizes: Terms = {}
    for weight, data in parts:
        for monomial, values in parse_terms(data, bins).items():
            total[monomial] = total.get(monomial, 0.0) + weight * values
            sizes[monomial] = sizes.get(monomial, 0.0) + np.abs(weight * values)
    return {
        format_monomial(m): np.where(np.abs(values) > CANCELLED * sizes[m], values, 0.0).tolist()
        for m, values in total.items()
    }
