"""Import Higgs STXS equations, which scale a yield by production × partial / total width."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import as_names, editable, find, finish
from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.importers.measured import keep_bins, read_measurement
from pyhf_eft.importers.stxs_equations import TOTAL, Equation, Equations, read_equations
from pyhf_eft.polynomial import format_monomial, ordered
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, all_samples
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file
from pyhf_eft.workspace.storage.schema import located

#: The choices for a bin without production terms: leave it out, or scale only its decay.
UNMATCHED = ("drop", "sm")


def stxs(
    production: files.Source,
    decays: files.Source,
    *,
    measurement: files.Source | None = None,
    workspace: files.Source | None = None,
    decay: str | None = None,
    samples: Sequence[str] | Mapping[str, str] | None = None,
    pois: files.Source | None = None,
    ratios: bool | None = None,
    unmatched: str | None = None,
) -> GaussianMeasurement | Workspace:
    """Scale each bin or sample by production × partial width / total width, without expanding.

    Args:
        production: The ``prod.json`` of a parametrisation, or its content: the terms ``A_c``,
            ``B_c_2`` and ``B_c_d`` of each STXS bin.
        decays: The parametrisation's ``decay.json``: the terms of each partial width, and of the
            total width ``tot``.
        measurement: A file or dict with ``bin_labels``, ``bf`` and ``cov``; or a Gaussian
            measurement with ``bins`` but without terms.
        workspace: A HistFactory workspace, in place of ``measurement``.
        decay: The decay, such as ``"gamgam"``, of the labels that do not end in one, as
            ``"TTH_ZZ"`` does.
        samples: The workspace's samples to scale, or the label of each by its name. By default
            they are those whose name is a label.
        pois: The parametrisation's ``pois.yaml``. Only the coefficients in it are kept, and they
            are rescaled as it says.
        ratios: Whether ``bf`` and ``cov`` are ratios to the SM. By default this is inferred
            from the values, and an unclear case is an error.
        unmatched: What becomes of a measured bin without production terms: ``"drop"`` leaves it
            out, and ``"sm"`` scales only its decay. By default it is an error.

    Returns:
        The measurement with ``factors`` and ``divisors``, or the workspace with two ``eftscale``
        and an ``eftdivide`` on each of the samples.

    Example:
        >>> production = {"GG2H": {"A_chg": 2.0, "B_chg_2": 1.0}}
        >>> decays = {"gamgam": {"A_chw": -3.0}, "tot": {"A_chg": 1.0}}
        >>> measured = {"bin_labels": ["GG2H"], "bf": [1.1], "cov": [[0.01]]}
        >>> result = stxs(production, decays, measurement=measured, decay="gamgam")
        >>> result["factors"], result["divisors"]
        ([{'chg': [2.0], 'chg*chg': [1.0]}, {'chw': -3.0}], [{'chg': 1.0}])
    """
    if unmatched not in (None, *UNMATCHED):
        raise InputError(unknown("choice for unmatched bins", unmatched, UNMATCHED))
    equations = read_equations(production, decays, pois)
    if decay is not None and decay not in equations.partial_widths:
        message = unknown("decay", decay, equations.partial_widths)
        raise InputError(f"{files.label(decays, 'decays')}: {message}")
    if measurement is not None and workspace is None and not samples:
        return _onto_measurement(equations, measurement, decay, ratios, unmatched)
    if workspace is not None and measurement is None and ratios is None and unmatched is None:
        return _onto_workspace(equations, workspace, decay, samples)
    raise InputError(
        "give either --measurement, which takes --ratios and --unmatched, or --workspace, which "
        "takes --sample"
    )


def _split_label(label: str, equations: Equations, decay: str | None) -> tuple[str, str | None]:
    """The STXS bin and the decay that a label names. ``decay`` is the default for the decay."""
    if label not in equations.production:
        for name in sorted(equations.partial_widths, key=len, reverse=True):
            if label.endswith(f"_{name}"):
                return label.removesuffix(f"_{name}"), name
    return label, decay


def _partial_width(label: str, equations: Equations, decay: str | None) -> Equation:
    name = _split_label(label, equations, decay)[1]
    if name is None:
        raise InputError(
            f"{label!r} names no decay; choose one of {listing(equations.partial_widths)} with "
            "--decay (decay=)"
        )
    return equations.partial_widths[name]


def _onto_measurement(
    equations: Equations,
    measurement: files.Source,
    decay: str | None,
    ratios: bool | None,
    unmatched: str | None,
) -> GaussianMeasurement:
    document = files.read(measurement, "measurement")
    with in_file(measurement, "measurement"):
        key = "bins" if isinstance(document, dict) and "observed" in document else "bin_labels"
        spec = read_measurement(document, ratios, "STXS equations")
        if "bins" not in spec:
            raise InputError(f"{key!r} must name the STXS bin of each value")
        names = [_split_label(label, equations, decay)[0] for label in spec["bins"]]
        missing = [index for index, name in enumerate(names) if name not in equations.production]
        labels = listing(spec["bins"][index] for index in missing)
        if missing and (unmatched is None or len(missing) == len(names)):
            remedy = "" if len(missing) == len(names) else "; to go on, say --unmatched drop or sm"
            cause = unknown("STXS bin", names[missing[0]], equations.production)
            raise InputError(
                f"/{key}/{missing[0]}: {cause} ({len(missing)} of {len(names)} bins have no "
                f"production terms: {labels}{remedy})"
            )
        if unmatched == "drop":
            keep_bins(spec, [index for index in range(len(names)) if index not in missing])
            names = [name for name in names if name in equations.production]
        widths = [_partial_width(label, equations, decay) for label in spec["bins"]]
    if missing:
        fate = "are left out" if unmatched == "drop" else "only their decay scales"
        LOG.info(f"These bins have no production terms, and {fate}: {labels}.")
    partial = (
        _as_per_bin_terms(widths)
        if any(one != widths[0] for one in widths)
        else _as_terms(widths[0])
    )
    factors = [_as_per_bin_terms([equations.production.get(name, {}) for name in names]), partial]
    for key, blocks in (("factors", factors), ("divisors", [_as_terms(equations.total_width)])):
        if any(blocks):
            spec[key] = [block for block in blocks if block]
    used = dict.fromkeys(str(_split_label(label, equations, decay)[1]) for label in spec["bins"])
    start = spec.get("description", "STXS equations")
    spec["description"] = f"{start}; production × {', '.join(used)} / {TOTAL}"
    return GaussianMeasurement(spec, source=files.label(measurement, "measurement"))


def _onto_workspace(
    equations: Equations,
    workspace: files.Source,
    decay: str | None,
    samples: Sequence[str] | Mapping[str, str] | None,
) -> Workspace:
    spec, original = editable(workspace)
    with located(original.source):
        if not samples:
            names = [sample["name"] for sample in all_samples(spec)]
            labels = {
                n: n for n in names if _split_label(n, equations, decay)[0] in equations.production
            }
        elif isinstance(samples, Mapping):
            labels = files.read(samples, "samples")
        else:
            labels = {name: name for name in as_names(samples)}
        if not labels:
            raise InputError(
                "no sample is named like an STXS bin; say which is which with --sample SAMPLE=BIN "
                "(samples=)"
            )
        for name, label in labels.items():
            modifiers = _modifiers(label, equations, decay)
            for channel, sample in find(spec, name, None):
                if any(modifier["type"] in EFT_TYPES for modifier in sample["modifiers"]):
                    raise InputError(
                        f"sample {name!r} in channel {channel['name']!r} has EFT terms already"
                    )
                sample["modifiers"] += modifiers
    return finish(spec, original.source)


def _modifiers(label: str, equations: Equations, decay: str | None) -> list[dict[str, Any]]:
    """The modifiers for the production, the partial width and the total width of one label."""
    name = _split_label(label, equations, decay)[0]
    if name not in equations.production:
        raise InputError(unknown("STXS bin", name, equations.production))
    parts = [
        ("production", "eftscale", equations.production[name]),
        ("partial_width", "eftscale", _partial_width(label, equations, decay)),
        ("total_width", "eftdivide", equations.total_width),
    ]
    return [
        {"name": n, "type": kind, "data": _as_terms(terms)} for n, kind, terms in parts if terms
    ]


def _as_terms(equation: Equation) -> dict[str, Any]:
    """An equation as ``{monomial: value}``, with one value for all bins."""
    return {format_monomial(monomial): equation[monomial] for monomial in ordered(equation)}


def _as_per_bin_terms(equations: Sequence[Equation]) -> dict[str, Any]:
    """One equation for each bin as ``{monomial: values}``, with 0 where a bin lacks a term."""
    return {
        format_monomial(monomial): np.array([one.get(monomial, 0.0) for one in equations])
        for monomial in ordered(monomial for one in equations for monomial in one)
    }
