"""EFT2Obs scalings, matched by bin label, for a measurement or a workspace sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import Array, Terms, format_monomial, ordered, parse_monomial
from pyhf_eft.workspace import files
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.schema import check_ours, located

Scalings: TypeAlias = "files.Source | Sequence[files.Source]"


def eft2obs_terms(
    scalings: Scalings, bins: Sequence[str] | Mapping[str, Sequence[str]]
) -> dict[str, Any]:
    """A terms file for ``build.attach``, from one or more scaling files.

    A workspace has no bin labels, so ``bins`` gives the label of each bin of the sample, or
    those for each channel by name.
    """
    known = _read(scalings)
    if isinstance(bins, Mapping):
        terms: Any = {channel: _select(known, labels) for channel, labels in bins.items()}
    else:
        terms = _select(known, bins)
    return files.read({"units": "relative", "terms": terms})


def eft2obs(
    scalings: Scalings, measurement: files.Source, *, ratios: bool | None = None
) -> GaussianMeasurement:
    """A Gaussian measurement with the terms of one or more scaling files.

    ``measurement`` has ``bin_labels``, ``bf``, ``cov`` and ``sm``; or it is in our own format,
    with ``bins`` and without ``terms``. ``ratios`` says whether ``bf`` and ``cov`` are ratios to
    the SM. The files do not state it, so by default the values must make it plain.
    """
    known, document = _read(scalings), files.read(measurement, "measurement")
    source = files.label(measurement, "measurement")
    with located(source):
        if isinstance(document, dict) and "observed" in document:
            if "terms" in document or "bins" not in document:
                raise InputError(
                    "/: to take scalings, a measurement needs 'bins' and no 'terms' yet"
                )
            spec = document
            check_ours({**spec, "terms": {"c": 0}}, "gaussian")
        else:
            spec = _convert(document, ratios)
        if len(spec["sm"]) != len(spec["bins"]):
            raise InputError(f"/sm: {len(spec['sm'])} values for {len(spec['bins'])} bin labels")
        spec["terms"] = {
            k: v * np.array(spec["sm"]) for k, v in _select(known, spec["bins"]).items()
        }
    return GaussianMeasurement(spec, source=source)


def _convert(document: Any, ratios: bool | None) -> dict[str, Any]:
    check_ours(document, "eft2obs_measurement")
    labels = document["bin_labels"]
    for key in ("bf", "sm", "cov"):
        if len(document.get(key, labels)) != len(labels):
            raise InputError(f"/{key}: {len(document[key])} values for {len(labels)} bin labels")
    if ratios is None:
        ratios = "sm" not in document or _look_like_ratios(
            np.array(document["bf"]), np.array(document["sm"])
        )
    if not ratios and "sm" not in document:
        raise InputError("/: absolute values need 'sm'")
    return {
        "description": f"EFT2Obs scalings on {'ratios to the SM' if ratios else 'absolute values'}",
        "bins": labels,
        "observed": document["bf"],
        "sm": [1.0] * len(labels) if ratios else document["sm"],
        "covariance": document["cov"],
    }


def _look_like_ratios(observed: Array, sm: Array) -> bool:
    def distance(expected: Array | float) -> float:
        return float(
            np.median(np.abs(observed - expected) / (np.abs(observed) + np.abs(expected) + 1e-300))
        )

    from_one, from_sm = distance(1.0), distance(sm)
    if min(from_one, from_sm) < 0.25 and max(from_one, from_sm) > max(
        0.4, 3 * min(from_one, from_sm)
    ):
        return from_one < from_sm
    raise InputError(
        "/bf: cannot tell whether the values are ratios to the SM; say --ratios or --absolute "
        "(ratios=True or False)"
    )


def _read(scalings: Scalings) -> dict[str, Terms]:
    """The terms of each bin, by its label."""
    known: dict[str, Terms] = {}
    for source in scalings if isinstance(scalings, list | tuple) else [scalings]:
        document = files.read(source, "scaling")
        with located(files.label(source, "scaling")):
            check_ours(document, "eft2obs_scaling")
            labels, terms = document["bin_labels"], {}
            for index, (names, values, *_) in enumerate(document["terms"]):
                with located(f"/terms/{index}"):
                    monomial = parse_monomial("*".join(names))
                    if monomial in terms:
                        raise InputError(f"the term {format_monomial(monomial)!r} is given twice")
                    if len(values) != len(labels):
                        raise InputError(f"{len(values)} values for {len(labels)} bin labels")
                terms[monomial] = values
            for index, label in enumerate(labels):
                if label in known:
                    raise InputError(
                        f"/bin_labels/{index}: an earlier scaling file has {label!r} too"
                    )
                known[label] = {monomial: values[index] for monomial, values in terms.items()}
    return known


def _select(known: Mapping[str, Terms], labels: Sequence[str]) -> dict[str, Array]:
    for label in labels:
        if label not in known:
            raise InputError(f"no scaling for this bin: {unknown('bin label', label, known)}")
    return {
        format_monomial(monomial): np.array([known[label].get(monomial, 0.0) for label in labels])
        for monomial in ordered(monomial for label in labels for monomial in known[label])
    }
