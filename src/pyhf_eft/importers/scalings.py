"""Read EFT2Obs's scaling files, and find the scaling of each bin."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import Monomial, format_monomial, parse_monomial
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import check_ours, located

Scalings: TypeAlias = "files.Source | Sequence[files.Source]"

#: The relative difference up to which two edges are the same, since YODA files keep six digits.
EDGE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Bin:
    """The relative terms of one bin, and what can identify it."""

    file: int
    position: int
    label: str | None
    #: The low and the high edge of each axis in turn; empty if the file has no edges.
    edges: tuple[float, ...]
    terms: dict[Monomial, float]

    @property
    def name(self) -> str:
        """The bin's label, or else its edges as in EFT2Obs's text output, or else its position."""
        if self.label is not None:
            return self.label
        axes = zip(self.edges[::2], self.edges[1::2], strict=True)
        return ",".join(f"{low:g}-{high:g}" for low, high in axes) or str(self.position)


def read_scalings(scalings: Scalings) -> list[Bin]:
    """The bins of all scaling files, in order."""
    bins: list[Bin] = []
    for number, source in enumerate(scalings if isinstance(scalings, list | tuple) else [scalings]):
        document = files.read(source, "scaling")
        with located(files.label(source, "scaling")):
            legacy = isinstance(document, dict) and "bins" in document and "terms" not in document
            check_ours(document, "eft2obs_legacy" if legacy else "eft2obs_scaling")
            terms = _legacy_terms(document) if legacy else _default_terms(document)
            labels = document.get("bin_labels") or [None] * len(terms)
            if len(labels) != len(terms):
                raise InputError(f"/bin_labels: {len(labels)} labels for {len(terms)} bins")
            edges = read_edges(document, "edges" if legacy else "bin_edges", len(terms))
            earlier = {one.label for one in bins} - {None}
            for index, label in enumerate(labels):
                if label in earlier:
                    raise InputError(
                        f"/bin_labels/{index}: an earlier scaling file has {label!r} too"
                    )
                bins.append(Bin(number, index, label, edges[index] if edges else (), terms[index]))
    return bins


def read_edges(document: Any, key: str, bins: int) -> list[tuple[float, ...]]:
    """The edges of each bin, which ``document[key]`` gives as pairs or as one list.

    The result is empty if the edges are missing or malformed, or do not give ``bins`` bins.
    """
    try:
        edges = np.array(document.get(key, []), dtype=float)
    except (TypeError, ValueError):
        return []
    if edges.shape == (bins + 1,):
        edges = np.column_stack([edges[:-1], edges[1:]])
    if edges.ndim < 2 or len(edges) != bins or edges.shape[-1] != 2 or np.isnan(edges).any():
        return []
    return [tuple(row) for row in edges.reshape(bins, -1).tolist()]


def match(
    bins: Sequence[Bin], labels: Sequence[str], edges: Sequence[tuple[float, ...]], count: int
) -> tuple[list[Bin | None], str]:
    """The scaling of each of ``count`` bins, or None for a bin without one, and the method used.

    The method is "label" if both sides have labels, else "edges" if both have edges, and else
    "position".
    """
    named = [_single_match([one for one in bins if one.name == label], label) for label in labels]
    if labels and any(one.label is not None for one in bins):
        return named, "label"
    if edges and all(one.edges for one in bins):
        return [
            _single_match([b for b in bins if _same_edges(b.edges, e)], str(list(e))) for e in edges
        ], "edges"
    if any(one and one.edges for one in named):
        return named, "edges"
    if bins[-1].file > 0 or len(bins) != count:
        found = "several scaling files" if bins[-1].file else f"{len(bins)} scalings"
        raise InputError(
            f"without labels or edges on both sides, {count} bins cannot be matched with {found} "
            f"by position; label the bins with the scalings' names: {listing(b.name for b in bins)}"
        )
    warn_of_positions(bins)
    return list(bins), "position"


def warn_of_positions(bins: Sequence[Bin]) -> None:
    """Warn that scalings were matched by position, and list them for the user to check."""
    warnings.warn(
        "The scalings are matched by position, for want of labels. Check that the bins are, in "
        f"this order: {listing(one.name for one in bins)}.",
        InputWarning,
        stacklevel=4,
    )


def no_scaling(label: str, bins: Sequence[Bin]) -> str:
    """The message for a bin that has no scaling."""
    return f"no scaling for this bin: {unknown('bin label', label, [one.name for one in bins])}"


def _same_edges(first: Sequence[float], second: Sequence[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=EDGE_TOLERANCE, atol=0)


def _single_match(found: Sequence[Bin], name: str) -> Bin | None:
    """The only scaling in ``found``, or None if it is empty. Several are an error."""
    if len(found) > 1:
        raise InputError(
            f"{len(found)} scalings fit the bin {name}; give the scaling files 'bin_labels'"
        )
    return found[0] if found else None


def _default_terms(document: Any) -> list[dict[Monomial, float]]:
    """The terms of each bin, from the default format: ``[names, values, errors]`` for each term."""
    count = len(document.get("bin_labels") or document["terms"][0][1])
    bins: list[dict[Monomial, float]] = [{} for _ in range(count)]
    for index, (names, values, *_) in enumerate(document["terms"]):
        with located(f"/terms/{index}"):
            if len(values) != count:
                raise InputError(f"{len(values)} values for {count} bins")
            monomial = _new_monomial(names, bins[0])
        for terms, value in zip(bins, values, strict=True):
            terms[monomial] = value
    return bins


def _legacy_terms(document: Any) -> list[dict[Monomial, float]]:
    """The terms of each bin, from the legacy format: ``[value, error, *names]`` for each term."""
    bins: list[dict[Monomial, float]] = [{} for _ in document["bins"]]
    for index, entries in enumerate(document["bins"]):
        with located(f"/bins/{index}"):
            for value, _, *names in entries:
                bins[index][_new_monomial(names, bins[index])] = value
    return bins


def _new_monomial(names: Sequence[str], terms: dict[Monomial, float]) -> Monomial:
    """The product of the names, which must not be among the ``terms`` yet."""
    monomial = parse_monomial("*".join(names))
    if monomial in terms:
        raise InputError(f"the term {format_monomial(monomial)!r} is given twice")
    return monomial
