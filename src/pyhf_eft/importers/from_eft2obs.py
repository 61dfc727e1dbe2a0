"""Import EFT2Obs's scalings as the terms of a Gaussian measurement or of a workspace sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.importers.measured import keep_bins, read_measurement
from pyhf_eft.importers.scalings import (
    Bin,
    Scalings,
    match,
    no_scaling,
    read_edges,
    read_scalings,
    warn_of_positions,
)
from pyhf_eft.polynomial import Array, format_monomial, ordered
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.gaussian import GaussianMeasurement
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import located

#: The choices for a bin without a scaling: leave it out, or keep it as in the SM.
UNMATCHED = ("drop", "sm")


def eft2obs_terms(
    scalings: Scalings,
    bins: Sequence[str] | Mapping[str, Sequence[str]] | None,
    *,
    unmatched: str | None = None,
) -> dict[str, Any]:
    """The terms for a sample of a workspace.

    Args:
        scalings: One or more of EFT2Obs's JSON outputs, default or legacy, as files or dicts.
        bins: The label of each bin of the sample, or a list of labels for each channel by name.
            The bins of a file without labels are named by their edges, as ``"0-50"``, or by their
            position from 0. None takes all the bins of one file, in order.
        unmatched: ``"sm"`` gives no terms to a bin without a scaling. By default it is an error.

    Returns:
        A terms file for ``build.attach``.

    Example:
        >>> scaling = {"bin_labels": ["low", "high"], "terms": [[["cw"], [0.1, 0.4], [0, 0]]]}
        >>> eft2obs_terms(scaling, {"SR": ["high"]})
        {'units': 'relative', 'terms': {'SR': {'cw': [0.4]}}}
    """
    if unmatched not in (None, "sm"):
        raise InputError(
            f"a workspace keeps its bins, so unmatched must be 'sm', not {unmatched!r}"
        )
    known = read_scalings(scalings)
    if bins is None:
        terms: Any = _stack(match(known, [], [], len(known))[0])
    elif isinstance(bins, Mapping):
        terms = {
            channel: _terms_of_bins(known, labels, unmatched) for channel, labels in bins.items()
        }
    else:
        terms = _terms_of_bins(known, bins, unmatched)
    return files.read({"units": "relative", "terms": terms})


def eft2obs(
    scalings: Scalings,
    measurement: files.Source,
    *,
    ratios: bool | None = None,
    unmatched: str | None = None,
) -> GaussianMeasurement:
    """A Gaussian measurement with the terms of EFT2Obs's scalings.

    Bins are matched by label if both sides have labels, else by edges if both have those, and
    else by position, with a warning.

    Args:
        scalings: One or more of EFT2Obs's JSON outputs, default or legacy, as files or dicts.
        measurement: A file or dict with ``bf``, ``cov``, ``sm``, and ``bin_labels`` or
            ``bin_edges``; or a Gaussian measurement without ``terms``.
        ratios: Whether ``bf`` and ``cov`` are ratios to the SM. The files do not state it, so by
            default it is inferred from the values, and an unclear case is an error.
        unmatched: What becomes of a measured bin without a scaling: ``"drop"`` leaves it out, and
            ``"sm"`` keeps it without terms. By default it is an error.

    Returns:
        The measurement. Its ``description`` says how the values were read and the bins matched.

    Example:
        >>> scaling = {"bin_labels": ["low", "high"], "terms": [[["cw"], [0.1, 0.4], [0, 0]]]}
        >>> measured = {"bin_labels": ["high"], "bf": [21.0], "sm": [20.0], "cov": [[4.0]]}
        >>> eft2obs(scaling, measured)["terms"]
        {'cw': [8.0]}
    """
    if unmatched not in (None, *UNMATCHED):
        raise InputError(unknown("choice for unmatched bins", unmatched, UNMATCHED))
    known, document = read_scalings(scalings), files.read(measurement, "measurement")
    source = files.label(measurement, "measurement")
    with located(source):
        spec = read_measurement(document, ratios, "EFT2Obs scalings")
        count = len(spec["observed"])
        edges = read_edges(document, "bin_edges", count)
        found, how = match(known, spec.get("bins", []), edges, count)
        if how != "label":
            start = spec.get("description", "EFT2Obs scalings")
            spec["description"] = f"{start}; bins matched by {how}"
        spec.setdefault("bins", [one.name if one else f"bin {i}" for i, one in enumerate(found)])
        _check_unmatched(found, spec["bins"], known, unmatched, "drop or sm")
        if unmatched == "drop":
            keep_bins(spec, [index for index, one in enumerate(found) if one])
            found = [one for one in found if one]
        spec["terms"] = {name: v * np.array(spec["sm"]) for name, v in _stack(found).items()}
    return GaussianMeasurement(spec, source=source)


def _terms_of_bins(
    known: Sequence[Bin], bins: Sequence[str], unmatched: str | None
) -> dict[str, Array]:
    """The terms of the named bins. For one file without labels, a name may be a position."""
    labels = [str(label) for label in files.read(list(bins), "bins")]
    positions = {str(one.position): one for one in known}
    one_bare_file = all(one.label is None and one.file == 0 for one in known)
    if one_bare_file and all(label.isdecimal() for label in labels):
        found = [positions.get(label) for label in labels]
        warn_of_positions([one for one in found if one])
    else:
        found, _ = match(known, labels, [], len(labels))
    _check_unmatched(found, labels, known, unmatched, "sm")
    return _stack(found)


def _check_unmatched(
    found: Sequence[Bin | None],
    labels: Sequence[str],
    known: Sequence[Bin],
    unmatched: str | None,
    choices: str,
) -> None:
    """Refuse bins without a scaling, or warn of them if ``unmatched`` says what to do.

    ``choices`` lists the values of ``unmatched`` that the error message offers.
    """
    missing = [label for label, one in zip(labels, found, strict=True) if one is None]
    if not missing:
        return
    if len(missing) == len(found):
        raise InputError(f"{no_scaling(missing[0], known)} (nor has any other bin a scaling)")
    if unmatched is None:
        raise InputError(
            f"{no_scaling(missing[0], known)} ({len(missing)} of {len(found)} bins have none; "
            f"to go on, say --unmatched {choices})"
        )
    fate = "are left out" if unmatched == "drop" else "stay as in the SM"
    LOG.info(f"These bins have no scaling, and {fate}: {listing(missing)}.")


def _stack(found: Sequence[Bin | None]) -> dict[str, Array]:
    """The terms as arrays over the bins, with 0 where there is no scaling."""
    bins = [one.terms if one else {} for one in found]
    return {
        format_monomial(monomial): np.array([terms.get(monomial, 0.0) for terms in bins])
        for monomial in ordered(monomial for terms in bins for monomial in terms)
    }
