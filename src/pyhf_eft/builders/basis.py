"""Change the basis of the coefficients, by relations or by a rotation."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import RATIO_KEYS, Spec, as_loaded
from pyhf_eft.builders.expressions import Expression, parse_expression
from pyhf_eft.builders.rotations import read_rotation
from pyhf_eft.builders.substitution import Substitution
from pyhf_eft.builders.templates import substitute_templates
from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import coefficient_names, format_monomial, parse_monomial, parse_terms
from pyhf_eft.remarks import LOG
from pyhf_eft.results.kinds.eigenbasis import Eigenbasis
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.coefficients import NO_BOUND
from pyhf_eft.workspace.pyhf_model.modifiers import (
    RELATIVE_TYPES,
    all_modifiers,
    all_samples,
    spec_coefficients,
)
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located


def define(
    workspace: files.Source, relations: Mapping[str, str | float]
) -> Workspace | GaussianMeasurement:
    """Replace coefficients by polynomials in others, which may be new.

    Args:
        workspace: A workspace or a Gaussian measurement: loaded, a dict, or a file.
        relations: For each coefficient to replace, an expression such as ``"0.5*x - y"``, without
            a constant. A rescaling such as ``"0.001*x"`` carries the bounds and settings over.

    Returns:
        The copy in the new basis. If its POI is gone, the first new coefficient replaces it.

    Example:
        >>> terms = {"cA": [2.0], "cA*cA": [4.0], "y": [3.0]}
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": terms}
        >>> define(spec, {"cA": "0.5*x - y"})["terms"]
        {'x': [1.0], 'y': [1.0], 'x*x': [1.0], 'x*y': [-4.0], 'y*y': [4.0]}
    """
    loaded, texts = as_loaded(workspace), files.read(relations, "relations")
    parsed = {}
    for name, text in texts.items():
        if name not in loaded.coefficients:
            message = unknown("coefficient", name, loaded.coefficients)
            raise InputError(f"{loaded.source}: {message}")
        with located(f"the relation {name}={str(text)[:80]}"):
            parsed[name] = parse_expression(str(text))
            if () in parsed[name]:
                raise InputError(
                    "a constant would move the SM; to hold a coefficient at a value, use --fix "
                    "(build.configure(fix=...))"
                )
            for other in coefficient_names(parsed[name]):
                if other != name and other in texts:
                    raise InputError(
                        f"{other!r} is replaced too, so it could mean the old or the new one; "
                        "write each relation in the final coefficients, with new names"
                    )
    return change_basis(loaded, parsed)


def rotate(
    workspace: files.Source, rotation: files.Source | Eigenbasis
) -> Workspace | GaussianMeasurement:
    """Replace coefficients by the directions of a rotation. Directions left out are 0.

    Args:
        workspace: A workspace or a Gaussian measurement: loaded, a dict, or a file.
        rotation: The result of ``pyhf_eft.eigenbasis`` or its JSON; a file or dict in which
            ``ypars`` = ``rotationmatrix`` · ``xpars``; SMEFiT's, in which ``xpars`` =
            ``matrix``ᵀ · ``ypars``; or a table with the components of each direction.

    Returns:
        The copy in the new basis. Coefficients that the rotation does not name stay.

    Example:
        >>> terms = {"a": [3.0], "b": [4.0]}
        >>> spec = {"observed": [1.2], "sm": [1.0], "errors": [0.5], "terms": terms}
        >>> rotation = {"xpars": ["a", "b"], "ypars": ["EV1"], "rotationmatrix": [[0.6, 0.8]]}
        >>> round(rotate(spec, rotation)["terms"]["EV1"][0], 9)
        5.0
    """
    loaded = as_loaded(workspace)
    names = loaded.coefficients
    found = read_rotation(rotation, names)
    absent = [name for name in found.old if name not in names]
    staying = [name for name in names if name not in found.old]
    with located(files.label(rotation, "rotation")):
        if len(absent) == len(found.old):
            raise InputError(f"{unknown('coefficient', absent[0], names)} (nor is any other known)")
        if clashes := set(staying).intersection(found.new):
            raise InputError(f"the direction {min(clashes)!r} is named like another coefficient")
    if absent:
        rest = f" It leaves {listing(staying)} as they are." if staying else ""
        warnings.warn(
            f"The rotation names {listing(absent)}, of which {loaded.source} has no terms.{rest}",
            InputWarning,
            stacklevel=2,
        )
    return change_basis(loaded, {k: v for k, v in found.relations.items() if k in names})


def change_basis(
    loaded: Workspace | GaussianMeasurement, relations: Mapping[str, Expression]
) -> Workspace | GaussianMeasurement:
    """A copy with all relations substituted at once. No relation may have a constant term."""
    spec, substitution = files.read(loaded), Substitution(relations)
    with located(loaded.source):
        if isinstance(loaded, GaussianMeasurement):
            remaining, configs = _substitute_in_measurement(spec, substitution), [spec]
        else:
            remaining = _substitute_in_workspace(spec, substitution)
            configs = [measurement["config"] for measurement in spec["measurements"]]
        if not remaining:
            raise InputError("no term is left in the new basis")
        new = list(dict.fromkeys(c for one in relations.values() for m in one for c in m))
        staying = [name for name in loaded.coefficients if name not in relations]
        expected = list(dict.fromkeys([*new, *staying]))
        for config in configs:
            _carry_settings(config, relations, staying)
            if "parameters" in config:
                gone = set(expected) - set(remaining)
                config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone]
            if config.get("poi") in loaded.coefficients and config["poi"] not in remaining:
                replacements = [c for m in relations.get(config["poi"], {}) for c in m]
                config["poi"] = next(
                    name for name in [*replacements, *expected] if name in remaining
                )
    if lost := [name for name in expected if name not in remaining]:
        LOG.info(f"No term of {listing(lost)} is left.")
    return loaded.edited(spec)


def _substituted_terms(data: Mapping[str, Any], bins: int, substitution: Substitution) -> Spec:
    """A block of ``{monomial: values}`` in the new basis."""
    if all(substitution.relations.keys().isdisjoint(parse_monomial(text)) for text in data):
        return dict(data)
    # Terms that are given as one number for all bins keep that form.
    if not any(isinstance(values, list) for values in data.values()):
        terms = substitution(parse_terms(data, 1))
        return {format_monomial(monomial): values.item() for monomial, values in terms.items()}
    terms = substitution(parse_terms(data, bins))
    return {format_monomial(monomial): values.tolist() for monomial, values in terms.items()}


def _substitute_in_measurement(spec: Spec, substitution: Substitution) -> list[str]:
    """Rewrite a Gaussian measurement's terms in place, and return the coefficients that remain."""
    bins = len(spec["sm"])
    blocks = [_substituted_terms(spec.pop("terms", {}), bins, substitution)]
    if blocks[0]:
        spec["terms"] = blocks[0]
    for key in RATIO_KEYS:
        factors = [_substituted_terms(factor, bins, substitution) for factor in spec.pop(key, [])]
        if any(factors):
            spec[key] = [factor for factor in factors if factor]
        blocks += factors
    return coefficient_names(parse_monomial(text) for block in blocks for text in block)


def _substitute_in_workspace(spec: Spec, substitution: Substitution) -> list[str]:
    """Rewrite a workspace's terms in place, and return the coefficients that remain."""
    before = {modifier["name"] for modifier in all_modifiers(spec)} - set(spec_coefficients(spec))
    for sample in all_samples(spec):
        for modifier in list(sample["modifiers"]):
            if modifier["type"] in RELATIVE_TYPES:
                modifier["data"] = _substituted_terms(
                    modifier["data"], len(sample["data"]), substitution
                )
                if not modifier["data"]:
                    sample["modifiers"].remove(modifier)
    substitute_templates(spec, substitution)
    gone = before - {modifier["name"] for modifier in all_modifiers(spec)}
    for config in (measurement["config"] for measurement in spec["measurements"]):
        config["parameters"] = [p for p in config["parameters"] if p["name"] not in gone]
    return spec_coefficients(spec)


def _carry_settings(config: Spec, relations: Mapping[str, Expression], staying: list[str]) -> None:
    """Carry the settings of rescaled coefficients into the new basis, in place.

    The settings of other replaced coefficients are dropped with a warning.
    """
    kept, dropped = [], []
    for setting in config.get("parameters", []):
        name = setting["name"]
        if name not in relations:
            kept.append(setting)
        elif rescaling := _rescaling(name, relations, staying):
            kept.append(_rescaled_setting(setting, *rescaling))
        elif setting.get("fixed") and setting.get("inits", [0])[0]:
            raise InputError(
                f"{name} is fixed at {setting['inits'][0]:g}, which the new basis cannot express; "
                "leave it out of the change, or fix it at 0"
            )
        else:
            dropped.append(name)
    if "parameters" in config:
        config["parameters"] = kept
    if dropped:
        warnings.warn(
            f"The bounds and other settings of {listing(dropped)} have no counterpart in the new "
            "basis, and are dropped. Set those of the new coefficients with --bounds and --fix.",
            InputWarning,
            stacklevel=4,
        )


def _rescaling(
    name: str, relations: Mapping[str, Expression], staying: list[str]
) -> tuple[str, float] | None:
    """The pair (x, k) if the relation of ``name`` is the rescaling k·x, and otherwise None.

    It is no rescaling if x occurs in another relation, or is one of the coefficients that stay.
    """
    if [len(monomial) for monomial in relations[name]] != [1]:
        return None
    (((new,), factor),) = relations[name].items()
    uses = sum(new in coefficient_names(one) for one in relations.values())
    return (new, factor) if uses == 1 and new not in staying else None


def _rescaled_setting(setting: Spec, name: str, factor: float) -> Spec:
    """The setting of the new coefficient ``name``, where old = ``factor`` × new."""
    result = {**setting, "name": name}
    if "inits" in setting:
        result["inits"] = [setting["inits"][0] / factor + 0.0]
    if "bounds" in setting:
        ends = np.array(setting["bounds"][0], dtype=float)
        ends = np.where(np.abs(ends) < NO_BOUND, ends, np.copysign(np.inf, ends))
        result["bounds"] = [np.sort(np.clip(ends / factor + 0.0, -NO_BOUND, NO_BOUND)).tolist()]
    return result
