"""Read a measurement that has no terms yet, in EFT2Obs's format or in ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import RATIO_KEYS
from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.covariance import read_covariance
from pyhf_eft.workspace.storage.schema import check_ours

#: Measured values count as near a reference, 1 or the SM, below this distance from it. The value is
#: a factor of 1.7, which leaves room for data that deviate from the SM. A wider limit would decide
#: more files unaided, at a higher risk of a wrong guess.
_MAX_NEAR_DISTANCE = 0.25
#: The distance from the other reference must exceed this, which is a factor of 2.3. If the SM is
#: itself near 1, the user is asked.
_MIN_FAR_DISTANCE = 0.4
#: The other reference must also be this factor further away than the near one, so that a close call
#: is left to the user.
_MIN_DISTANCE_RATIO = 3


def read_measurement(document: Any, ratios: bool | None, title: str) -> dict[str, Any]:
    """The spec of a Gaussian measurement without terms.

    If the document is converted from EFT2Obs's format, its description starts with ``title``.
    """
    if isinstance(document, dict) and "observed" in document:
        return _checked_own_format(document)
    return _from_eft2obs_format(document, ratios, title)


def keep_bins(spec: dict[str, Any], kept: list[int]) -> None:
    """Reduce a measurement without terms to the bins with the indices ``kept``, in place."""
    # The covariance is checked first, since cutting it could hide that it has the wrong shape.
    covariance = read_covariance(spec, len(spec["observed"]))
    if "blocks" in spec:
        del spec["blocks"], spec["errors"]
        spec["covariance"] = covariance.matrix().tolist()
    for key in spec.keys() & {"bins", "observed", "sm", "errors"}:
        spec[key] = [spec[key][i] for i in kept]
    for key in spec.keys() & {"covariance", "correlation"}:
        spec[key] = [[spec[key][i][j] for j in kept] for i in kept]


def _checked_own_format(document: dict[str, Any]) -> dict[str, Any]:
    """Check a measurement in our own format, which must not have terms yet, and return it."""
    for key in ("terms", *RATIO_KEYS):
        if key in document:
            raise InputError(f"/: to take scalings, a measurement must have no {key!r} yet")
    check_ours({**document, "terms": {"c": 0}}, "gaussian")
    _check_lengths(document, "observed", ("sm", "errors", "bins"))
    return document


def _from_eft2obs_format(document: Any, ratios: bool | None, title: str) -> dict[str, Any]:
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
    """Whether the observed values lie near 1, as opposed to near the SM.

    The distance of values a from a reference b is the median of |a − b| / (|a| + |b|). If the two
    distances do not decide clearly, the error asks the user to choose.
    """

    def distance(expected: Array | float) -> float:
        size = np.abs(observed) + np.abs(expected)
        return float(np.median(np.abs(observed - expected) / np.where(size > 0, size, 1.0)))

    from_one, from_sm = distance(1.0), distance(sm)
    nearer, further = sorted((from_one, from_sm))
    if nearer < _MAX_NEAR_DISTANCE and further > max(
        _MIN_FAR_DISTANCE, _MIN_DISTANCE_RATIO * nearer
    ):
        return from_one < from_sm
    raise InputError(
        "/bf: cannot tell whether the values are ratios to the SM; say --ratios or --absolute "
        "(ratios=True or False)"
    )
