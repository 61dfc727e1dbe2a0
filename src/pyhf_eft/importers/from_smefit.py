"""SMEFiT data and theory files as a Gaussian measurement."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import Array, Terms, parse_terms
from pyhf_eft.workspace import files
from pyhf_eft.workspace.gaussian import GaussianMeasurement, stack_terms
from pyhf_eft.workspace.schema import check_ours, located

_UNCORRELATED = ("UNCORR", "THEORYUNCORR")
_WITHIN_SET = ("CORR", "THEORYCORR")
_THEORY = "theory_cov"


@dataclass(frozen=True)
class _DataSet:
    name: str
    observed: Array
    sm: Array
    terms: Terms
    #: Without the systematics that other data sets may share.
    covariance: Array
    #: Those, by name and by how often the name has occurred in this set.
    shared: dict[tuple[str, int], Array]


def smefit(
    pairs: Sequence[tuple[files.Source, files.Source]],
    *,
    order: str = "LO",
    theory_covariance: str | None = None,
) -> GaussianMeasurement:
    """One measurement from (data, theory) pairs; systematics of one name are shared among them.

    ``order`` names the block of terms, such as ``"NLO_QCD"``. ``theory_covariance`` adds that
    variant of the theory covariance, such as ``"current"``.
    """
    if not pairs or any(files.is_path(pair) or len(pair) != 2 for pair in pairs):
        raise InputError("SMEFiT files come in pairs: data, then theory")
    sets = [_read(data, theory, order, theory_covariance) for data, theory in pairs]
    source = " + ".join(files.label(data, "data") for data, _ in pairs)
    for name, count in Counter(one.name for one in sets if one.name).items():
        if count > 1:
            raise InputError(f"{source}: the data set {name} is given {count} times")
    covariance = linalg.block_diag(*(one.covariance for one in sets))
    for key in dict.fromkeys(key for one in sets for key in one.shared):
        shift = np.concatenate([one.shared.get(key, np.zeros(len(one.sm))) for one in sets])
        covariance += np.outer(shift, shift)
    theory = (
        f"theory covariance {theory_covariance!r}" if theory_covariance else "no theory covariance"
    )
    spec = {
        "description": f"SMEFiT {', '.join(one.name for one in sets)}; {order}; {theory}",
        "bins": [f"{one.name}[{i}]" for one in sets for i in range(len(one.sm))],
        "observed": np.concatenate([one.observed for one in sets]),
        "sm": np.concatenate([one.sm for one in sets]),
        "covariance": covariance,
        "terms": stack_terms([(one.terms, len(one.sm)) for one in sets]),
    }
    return GaussianMeasurement(spec, source=source)


def _read(
    data_file: files.Source, theory_file: files.Source, order: str, variant: str | None
) -> _DataSet:
    data, theory = files.read(data_file, "data"), files.read(theory_file, "theory")
    with located(files.label(data_file, "data")):
        check_ours(data, "smefit_data")
        central = data["data_central"]
        bins = data.get("num_data", len(central) if isinstance(central, list) else 1)
        observed = _array(data, "data_central", bins)
        covariance = np.diag(_array(data, "statistical_error", bins) ** 2)
        names = (
            [data["sys_names"]] if isinstance(data["sys_names"], str) else data["sys_names"] or []
        )
        if data.get("num_sys", len(names)) != len(names):
            raise InputError(f"/sys_names: {len(names)} names for {data['num_sys']} systematics")
        rows: Any = _array(data, "systematics", len(names), bins) if names else []
    shared: dict[tuple[str, int], Array] = {}
    for name, row in zip(names, rows, strict=True):
        if name in _UNCORRELATED:
            covariance += np.diag(row**2)
        elif name in _WITHIN_SET:
            covariance += np.outer(row, row)
        else:
            shared[name, sum(other == name for other, _ in shared)] = row
    with located(files.label(theory_file, "theory")):
        check_ours(theory, "smefit_theory")
        orders = [key for key, value in theory.items() if isinstance(value, dict)]
        if order not in orders:
            raise InputError(unknown("order", order, orders))
        block = {key: value for key, value in theory[order].items() if key != "SM"}
        check_ours(block, "terms", [order])
        with located(f"/{order}"):
            terms = parse_terms(block, bins)
        if variant:
            variants = {
                k.removeprefix(_THEORY).lstrip("_") or "current": k
                for k in theory
                if k.startswith(_THEORY)
            }
            if variant not in variants:
                raise InputError(unknown("theory covariance", variant, variants))
            covariance += _array(theory, variants[variant], bins, bins)
        sm = _array(theory, "best_sm", bins)
    return _DataSet(data.get("dataset_name", ""), observed, sm, terms, covariance, shared)


def _array(document: Mapping[str, Any], key: str, *shape: int) -> Array:
    """Numbers of this shape. Files leave out axes of length 1."""
    try:
        array = np.array(document[key])
    except ValueError:
        raise InputError(f"/{key}: the rows differ in length") from None
    if array.dtype.kind not in "if":
        raise InputError(f"/{key}: numbers are needed")
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        found, wanted = (" x ".join(map(str, sizes)) or "1" for sizes in (array.shape, shape))
        raise InputError(f"/{key}: {found} values where {wanted} are needed")
    return array.reshape(shape).astype(float)
