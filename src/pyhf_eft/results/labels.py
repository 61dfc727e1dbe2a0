"""Read and check the LaTeX labels and units that a user gives for figures and tables."""

from __future__ import annotations

import difflib
import json
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import yaml

from pyhf_eft.exceptions import InputError, InputWarning
from pyhf_eft.reading import read_text
from pyhf_eft.results.base import Result

#: ``{name: label}`` or ``{name: {"label": ..., "unit": ...}}``, or a YAML or JSON file with that.
Labels: TypeAlias = "Mapping[str, Any] | str | os.PathLike[str] | None"

_FORMAT_HINT = "write NAME: LABEL, or NAME: {label: LABEL, unit: UNIT, dimension: D, edges: [...]}"
#: A name in the labels counts as a typo if difflib rates it at least this similar to a name in the
#: results, from 0 to 1. A lower value finds more typos, but warns of unrelated names too.
_MIN_TYPO_SIMILARITY = 0.75


class Label(NamedTuple):
    """Text with mathematics between dollar signs. Without a label, the name is used."""

    label: str = ""
    unit: str = ""
    #: For a coefficient: the dimension of its operator, if the label and the unit do not show it.
    dimension: int | None = None
    #: For a channel: the edges of its bins. The label and the unit are then of their observable.
    edges: tuple[float, ...] = ()


def read_labels(labels: Labels, results: Sequence[Result] = ()) -> dict[str, Label]:
    """The checked label of each name. Those that seem mistyped for the results get a warning."""
    where, content = "labels", labels or {}
    if isinstance(content, str | os.PathLike):
        where = os.fspath(content)
        content = _parse_file(where)
    if not isinstance(content, Mapping):
        raise InputError(f"{where}: {_FORMAT_HINT}")
    found = {
        unicodedata.normalize("NFC", str(name).strip()): _checked_label(entry, f"{where}: {name}")
        for name, entry in content.items()
    }
    if found and results:
        _warn_of_typos(where, found, set(_strings_in([result.to_dict() for result in results])))
    return found


def _warn_of_typos(where: str, labels: Mapping[str, Label], names: set[str]) -> None:
    """Warn of each label whose name is not in the results but resembles an unlabelled one.

    Other unused labels are no mistake, since one file of labels serves many results.
    """
    unlabelled = {name.casefold(): name for name in sorted(names.difference(labels))}
    for key in labels.keys() - names:
        for near in difflib.get_close_matches(
            key.casefold(), unlabelled, n=1, cutoff=_MIN_TYPO_SIMILARITY
        ):
            warnings.warn(
                f"{where}: there is a label for {key!r} but none for {unlabelled[near]!r}; check "
                "its spelling.",
                InputWarning,
                stacklevel=4,
            )


def _strings_in(value: Any) -> Iterator[str]:
    """Every text in a result's JSON, which includes its names, and the channel of each bin."""
    if isinstance(value, str):
        yield value.rpartition("[")[0] or value
        yield value
    elif isinstance(value, dict):
        yield from _strings_in([*value, *value.values()])
    elif isinstance(value, list):
        for item in value:
            yield from _strings_in(item)


def _parse_file(path: str) -> Any:
    try:
        text = read_text(path).replace("\u00a0", " ")
        is_json = path.lower().removesuffix(".gz").endswith(".json")
        # The base loader keeps names such as "no" and "1e3" as text.
        return json.loads(text) if is_json else yaml.load(text, yaml.BaseLoader)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(
            f"{path}: {' '.join(str(error).split())}. In YAML, put LaTeX in single quotes"
        ) from None


def _checked_label(entry: Any, where: str) -> Label:
    """One entry of the labels as a :class:`Label`. ``where`` starts each error message."""
    if isinstance(entry, str):
        entry = Label(entry)
    elif isinstance(entry, Mapping) and set(entry) <= set(Label._fields):
        entry = Label(**entry)
    if not isinstance(entry, Label) or not all(isinstance(text, str) for text in entry[:2]):
        raise InputError(f"{where}: {_FORMAT_HINT}")
    label, unit = (re.sub("[\u00a0\u2009\u202f]", " ", text) for text in (entry.label, entry.unit))
    for text in (label, unit):
        bare = re.sub(r"\\.", "", text)
        if not text.isprintable():
            raise InputError(f"{where}: {text!r} has a control character; use single quotes")
        if bare.count("$") % 2 or bare.count("{") != bare.count("}"):
            raise InputError(f"{where}: the dollar signs or braces of {text!r} do not pair up")
        if re.search(r"[_^&#%]", "".join(bare.split("$")[::2])):
            raise InputError(f"{where}: {text!r} has _ ^ & # or % outside $...$")
    # In mathematics these signs have no other meaning, but LaTeX reads them as syntax.
    label, unit = (re.sub(r"\\.|([%#&])", _with_backslash, text) for text in (label, unit))
    dimension = checked_dimension(entry.dimension, where)
    return Label(label, unit, dimension, _checked_edges(entry.edges, where))


def _with_backslash(match: re.Match[str]) -> str:
    return f"\\{match[1]}" if match[1] else match[0]


def checked_dimension(given: Any, where: str) -> int | None:
    """The dimension of an operator as a number, or None if it is not given."""
    if given is not None and str(given) not in map(str, range(5, 100)):
        raise InputError(f"{where}: the dimension must be a whole number of at least 5")
    return None if given is None else int(given)


def _checked_edges(given: Any, where: str) -> tuple[float, ...]:
    """Bin edges as rising numbers. The outer ones may be infinite, which YAML spells ``.inf``."""
    try:
        edges = tuple(float(str(edge).replace(".inf", "inf")) for edge in given)
    except (TypeError, ValueError):
        edges = (math.nan, math.nan)
    if isinstance(given, str) or len(edges) == 1 or not all(a < b for a, b in pairwise(edges)):
        raise InputError(f"{where}: the edges must be a list of rising numbers")
    return edges
