"""Keep only some coefficients, or only the linear terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pyhf_eft.builders.editing import RATIO_KEYS, Spec, as_loaded, as_names
from pyhf_eft.builders.substitution import CANCELLATION_TOLERANCE
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import Array, Monomial, Terms, format_monomial, parse_monomial, parse_terms
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.modifiers import RELATIVE_TYPES, template_monomial
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.changes import record


def keep(
    workspace: files.Source, coefficients: Sequence[str] | None = None, *, linear: bool = False
) -> Workspace | GaussianMeasurement:
    """Keep only the terms of the given coefficients, which sets all other coefficients to 0.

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
    unknown_names = names - set(loaded.coefficients)
    if unknown_names:
        message = unknown("coefficient", min(unknown_names), loaded.coefficients)
        raise InputError(f"{loaded.source}: {message}")
    remaining: set[str] = set()

    def wanted(monomial: Monomial) -> bool:
        """Whether a term is kept. If it is, its coefficients are added to ``remaining``."""
        stays = set(monomial) <= names and not (linear and len(monomial) > 1)
        if stays:
            remaining.update(monomial)
        return stays

    if isinstance(loaded, GaussianMeasurement):
        _trim_measurement(spec, wanted, linear)
        configs = [spec]
    else:
        for channel in spec["channels"]:
            channel["samples"] = [s for s in channel["samples"] if wanted(template_monomial(s))]
            for sample in channel["samples"]:
                _trim_sample(sample, wanted, linear)
        configs = [measurement["config"] for measurement in spec["measurements"]]
    if loaded.coefficients and not remaining:
        raise InputError(f"{loaded.source}: no {'linear term' if linear else 'term'} is left")
    if names - remaining:
        lost = listing(sorted(names - remaining))
        LOG.info(f"No term of {lost} is left.")
    gone = set(loaded.coefficients) - remaining
    for config in configs:
        if "parameters" in config:
            config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone]
        if config.get("poi") in gone:
            config["poi"] = min(remaining)
    if linear:
        record(spec, "linear terms")
    return loaded.edited(spec)


def _trim_measurement(spec: Spec, wanted: Callable[[Monomial], bool], linear: bool) -> None:
    """Drop the unwanted terms of a Gaussian measurement in place; ``linear`` expands its ratios."""
    terms, bins = _wanted_terms(spec.get("terms", {}), wanted), len(spec["sm"])
    ratios = {key: [_wanted_terms(one, wanted) for one in spec.pop(key, [])] for key in RATIO_KEYS}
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


def _trim_sample(sample: Spec, wanted: Callable[[Monomial], bool], linear: bool) -> None:
    """Drop the unwanted relative terms of a sample in place; ``linear`` merges its factors."""
    scales = [m for m in sample["modifiers"] if m["type"] in RELATIVE_TYPES]
    # On a template, every relative term is of second or higher order.
    above_first_order = linear and bool(template_monomial(sample))
    for scale in scales:
        scale["data"] = {} if above_first_order else _wanted_terms(scale["data"], wanted)
    if linear and [scale["type"] for scale in scales] not in ([], ["eftscale"]):
        parts = [(1.0 if m["type"] == "eftscale" else -1.0, m["data"]) for m in scales]
        for scale in scales:
            scale["data"] = {}
        scales[0].update(type="eftscale", data=_first_order(parts, len(sample["data"])))
    sample["modifiers"] = [
        m for m in sample["modifiers"] if m["type"] not in RELATIVE_TYPES or m["data"]
    ]


def _wanted_terms(data: Spec, wanted: Callable[[Monomial], bool]) -> Spec:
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
        format_monomial(m): np.where(
            np.abs(values) > CANCELLATION_TOLERANCE * sizes[m], values, 0.0
        ).tolist()
        for m, values in total.items()
    }
