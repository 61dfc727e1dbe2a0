"""Import SMEFiT's data and theory files as a Gaussian measurement."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.polynomial import Array, Terms, parse_terms
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement, stack_terms
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.lines import in_file
from pyhf_eft.workspace.storage.schema import check_ours, located

#: Systematics with these names are independent in each bin.
_UNCORRELATED_NAMES = ("UNCORR", "THEORYUNCORR")
#: Systematics with these names are correlated within their data set, but not with other sets.
_CORRELATED_NAMES = ("CORR", "THEORYCORR")
#: The key of each variant of the theory covariance starts with this.
_THEORY_COV_KEY = "theory_cov"
#: The most data points in one import. It is over ten times the size of SMEFiT's global fit, and the
#: covariance then takes 200 MB.
MAX_BINS = 5000


class DataSet(NamedTuple):
    """One measurement with its theory table."""

    name: str
    observed: Array
    sm: Array
    terms: Terms
    #: The covariance without the systematics that other data sets may share.
    covariance: Array
    #: The shifts of the systematics that other data sets may share. A key is the systematic's name
    #: and the number of earlier systematics with that name in this set.
    shared: dict[tuple[str, int], Array]
    #: The position of each bin in the files.
    positions: list[int]


def smefit(
    pairs: Sequence[tuple[files.Source, files.Source]],
    *,
    order: str = "LO",
    theory_covariance: str | None = None,
    t0: bool | None = None,
) -> GaussianMeasurement:
    """One Gaussian measurement from SMEFiT's data sets.

    Args:
        pairs: ``(data, theory)`` for each data set, as files or dicts. Systematics of one name
            are shared among the sets.
        order: The block of terms, such as ``"NLO_QCD"``.
        theory_covariance: The variant of the theory covariance to add, such as ``"current"``.
        t0: Whether to scale each ``MULT`` systematic by ``best_sm / data_central``, as SMEFiT's
            fits with ``use_t0`` do. That avoids the bias of multiplicative errors toward low
            predictions. By default it is done wherever it is defined.

    Returns:
        The measurement. Its prediction is ``best_sm`` plus the terms.

    Example:
        >>> data = {"data_central": 10, "statistical_error": 3, "systematics": [2],
        ...         "sys_names": "CORR", "sys_type": "MULT"}
        >>> theory = {"best_sm": [20], "LO": {"SM": [19], "OtG": [1.5]}}
        >>> smefit([(data, theory)], t0=True)["covariance"]
        [[25.0]]
    """
    if not pairs or any(files.is_path(pair) or len(pair) != 2 for pair in pairs):
        raise InputError("SMEFiT files come in pairs: data, then theory")
    sets = [read_data_set(data, theory, order, theory_covariance, t0) for data, theory in pairs]
    source = listing((files.label(data, "data") for data, _ in pairs), " + ")
    for name, count in Counter(one.name for one in sets if one.name).items():
        if count > 1:
            raise InputError(f"{source}: the data set {name} is given {count} times")
    theory = (
        f"theory covariance {theory_covariance!r}" if theory_covariance else "no theory covariance"
    )
    description = f"SMEFiT {', '.join(one.name for one in sets)}; {order}; {theory}"
    spec = {"description": description if t0 is False else f"{description}; t0", **join(sets)}
    return GaussianMeasurement(spec, source=source)


def join(sets: Sequence[DataSet]) -> dict[str, Any]:
    """Join data sets into the spec of a Gaussian measurement, correlating shared systematics."""
    bins = sum(len(one.sm) for one in sets)
    if bins > MAX_BINS:
        raise InputError(f"{bins} data points are above the limit of {MAX_BINS}")
    covariance = linalg.block_diag(*(one.covariance for one in sets))
    for key in dict.fromkeys(key for one in sets for key in one.shared):
        shift = np.concatenate([one.shared.get(key, np.zeros(len(one.sm))) for one in sets])
        covariance += np.outer(shift, shift)
    return {
        "bins": [f"{one.name}[{i}]" for one in sets for i in one.positions],
        "observed": np.concatenate([one.observed for one in sets]),
        "sm": np.concatenate([one.sm for one in sets]),
        "covariance": covariance,
        "terms": stack_terms([(one.terms, len(one.sm)) for one in sets]),
    }


def read_data_set(
    data_file: files.Source,
    theory_file: files.Source,
    order: str,
    variant: str | None,
    t0: bool | None,
    *,
    multiplicative: bool = False,
    cutoff: float | None = None,
) -> DataSet:
    """Read one data set from its data file and its theory file.

    ``variant`` names the theory covariance to add, if any. ``multiplicative`` scales the terms by
    ``best_sm`` over the SM prediction of the chosen order. ``cutoff`` keeps only the bins whose
    scale is below it.
    """
    data, theory = files.read(data_file, "data"), files.read(theory_file, "theory")
    with in_file(data_file, "data"):
        check_ours(data, "smefit_data")
        central = data["data_central"]
        bins = int(data.get("num_data", len(_as_list(central))))
        observed = _array(data, "data_central", bins)
        if bins > MAX_BINS:
            raise InputError(f"/data_central: {bins} values are above the limit of {MAX_BINS}")
        covariance = np.diag(_array(data, "statistical_error", bins) ** 2)
        names, rows = _systematics(data, bins)
    with in_file(theory_file, "theory"):
        check_ours(theory, "smefit_theory")
        orders = [key for key, value in theory.items() if isinstance(value, dict)]
        if order not in orders:
            raise InputError(unknown("order", order, orders))
        block = {key: value for key, value in theory[order].items() if key != "SM"}
        check_ours(block, "terms", [order])
        with located(f"/{order}"):
            terms = parse_terms(block, bins)
        theory_covariance = np.zeros((bins, bins))
        if variant:
            variants = {
                k.removeprefix(_THEORY_COV_KEY).lstrip("_") or "current": k
                for k in sorted(theory)  # "theory_cov_current" wins over "theory_cov"
                if k.startswith(_THEORY_COV_KEY)
            }
            if variant not in variants:
                raise InputError(unknown("theory covariance", variant, variants))
            theory_covariance = _array(theory, variants[variant], bins, bins)
        sm = _array(theory, "best_sm", bins)
        if multiplicative:
            k_factor = _k_factor(theory, order, sm)
            terms = {monomial: values * k_factor for monomial, values in terms.items()}
        kept = list(range(bins))
        if cutoff is not None:
            if "scales" not in theory:
                raise InputError("'cutoff_scale' needs the 'scales' of the bins")
            kept = np.flatnonzero(_array(theory, "scales", bins) < cutoff).tolist()
    with in_file(data_file, "data"):
        factors = _t0_factors(data, rows, observed, sm, strict=bool(t0))
    shared: dict[tuple[str, int], Array] = {}
    for name, row in zip(names, rows if t0 is False else rows * factors, strict=True):
        if name in _UNCORRELATED_NAMES:
            covariance += np.diag(row**2)
        elif name in _CORRELATED_NAMES:
            covariance += np.outer(row, row)
        else:
            shared[name, sum(other == name for other, _ in shared)] = row[kept]
    return DataSet(
        name=data.get("dataset_name", ""),
        observed=observed[kept],
        sm=sm[kept],
        terms={monomial: values[kept] for monomial, values in terms.items()},
        covariance=(covariance + theory_covariance)[np.ix_(kept, kept)],
        shared=shared,
        positions=kept,
    )


def _k_factor(theory: Mapping[str, Any], order: str, best: Array) -> Array:
    """The ratio of the ``best`` SM prediction to the SM prediction of the chosen order."""
    if "SM" in theory[order]:
        own = _array({f"{order}/SM": theory[order]["SM"]}, f"{order}/SM", len(best))
        if own.all():
            return best / own
    raise InputError(f"/{order}: the multiplicative prescription needs an 'SM' without zeros")


def _as_list(value: Any) -> list[Any]:
    """A value as a list. SMEFiT's files write a list of one item as that item, and none as null."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _systematics(data: Mapping[str, Any], bins: int) -> tuple[list[str], Array]:
    """The names of a data set's systematics, and an array with a row of shifts for each."""
    names = _as_list(data["sys_names"])
    count = data.get("num_sys", len(names))
    if count == 0:
        if names and _array(data, "systematics", len(names), bins).any():
            LOG.info(
                f"{data.get('dataset_name', 'The data set')} has 'num_sys': 0, so its systematics "
                "are ignored, as in SMEFiT."
            )
        return [], np.zeros((0, bins))
    if count == 1 and not names:
        names = ["CORR"]  # SMEFiT correlates every systematic that is not named UNCORR
    if count != len(names):
        raise InputError(f"/sys_names: {len(names)} names for {count} systematics")
    return names, _array(data, "systematics", len(names), bins)


def _t0_factors(
    data: Mapping[str, Any], rows: Array, observed: Array, sm: Array, strict: bool
) -> Array:
    """The factor by which t0 scales each systematic in each bin.

    Where the factor is undefined, it is 1, or with ``strict`` an error.
    """
    types = _as_list(data.get("sys_type"))
    if len(types) != len(rows) or not all(kind in ("ADD", "MULT") for kind in types):
        if strict and rows.any():
            raise InputError(f"/sys_type: t0 needs ADD or MULT for each of {len(rows)} systematics")
        return np.ones(rows.shape)
    scaled = np.array([kind == "MULT" for kind in types], dtype=bool)[:, None] & (rows != 0)
    undefined = np.flatnonzero(scaled.any(axis=0) & (observed == 0))
    if strict and undefined.size:
        raise InputError(f"/data_central/{undefined[0]}: t0 would divide a MULT systematic by 0")
    return np.divide(sm, observed, out=np.ones(rows.shape), where=scaled & (observed != 0))


def _array(document: Mapping[str, Any], key: str, *shape: int) -> Array:
    """The numbers under ``key`` as an array of this shape. The file may omit axes of length 1."""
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
