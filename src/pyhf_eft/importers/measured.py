"""Read a measurement that is still without terms, in EFT2Obs's format or in ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import RATIO_KEYS
from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.covariance import read_covariance
from pyhf_eft.workspace.storage.schema import check_ours

# Distances are the median of |a - b| / (|a| + |b|). The values are plainly near one reading if
# they are within a factor 1.7 of it, and off the other by a factor 2.3 and three times as far.
_NEAR = 0.25
_FAR = 0.4
_CONTRAST = 3


def read_measurement(document: Any, ratios: bool | None, title: str) -> dict[str, Any]:
    """A Gaussian measurement's keys. The description of a converted one starts with the title."""
    if isinstance(document, dict) and "observed" in document:
        return _checked(document)
    return _convert(document, ratios, title)


def keep_bins(spec: dict[str, Any], kept: list[int]) -> None:
    """Cut a measurement without terms down to these bins, in place."""
    read_covariance(spec, len(spec["observed"]))  # a malformed matrix must not be cut to shape
    for key in spec.keys() & {"bins", "observed", "sm", "errors"}:
        spec[key] = [spec[key][i] for i in kept]
    for key in spec.keys() & {"covariance", "correlation"}:
        spec[key] = [[spec[key][i][j] for j in kept] for i in kept]


def _checked(document: dict[str, Any]) -> dict[str, Any]:
    """A measurement in our own format."""
    for key in ("terms", *RATIO_KEYS):
        if key in document:
            raise InputError(f"/: to take scalings, a measurement must have no {key!r} yet")
    check_ours({**document, "terms": {"c": 0}}, "gaussian")
    _check_lengths(document, "observed", ("sm", "errors", "bins"))
    return document


def _convert(document: Any, ratios: bool | None, title: str) -> dict[str, Any]:
    check_ours(document, "eft2obs_measurement")
    if not document.get("bin_labels"):
        document.pop("bin_labels", None)
    _check_lengths(document, "bf", ("sm", "cov", "bin_labels"))
    if ratios is None:
        ratios = "sm" not in document or _look_like_ratios(
            np.array(document["bf"], dtype=float), np.array(document["sm"], dtype=float)
        )
    if not ratios and "sm" not in document:
        raise InputError("/: absolute values need 'sm'")
    return {
        "description": f"{title} on {'ratios to the SM' if ratios else 'absolute values'}",
        **({"bins": document["bin_labels"]} if "bin_labels" in document else {}),
        "observed": document["bf"],
        "sm": [1.0] * len(document["bf"]) if ratios else document["sm"],
        "covariance": document["cov"],
    }


def _check_lengths(document: Mapping[str, Any], values: str, others: Sequence[str]) -> None:
    count = len(document[values])
    for key in others:
        if key in document and len(document[key]) != count:
            raise InputError(f"/{key}: {len(document[key])} values for the {count} of {values!r}")


def _look_like_ratios(observed: Array, sm: Array) -> bool:
    def distance(expected: Array | float) -> float:
        size = np.abs(observed) + np.abs(expected)
        return float(np.median(np.abs(observed - expected) / np.where(size > 0, size, 1.0)))

    from_one, from_sm = distance(1.0), distance(sm)
    nearer, further = sorted((from_one, from_sm))
    if nearer < _NEAR and further > max(_FAR, _CONTRAST * nearer):
        return from_one < from_sm
    raise InputError(
        "/bf: cannot tell whether the values are ratios to the SM; say --ratios or --absolute "
        "(ratios=True or False)"
    )
