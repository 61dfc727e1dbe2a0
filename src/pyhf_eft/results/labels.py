"""The LaTeX labels and units that a user gives for figures and tables."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import yaml

from pyhf_eft.exceptions import InputError

#: ``{name: label}`` or ``{name: {"label": ..., "unit": ...}}``, or a YAML or JSON file with that.
Labels: TypeAlias = "Mapping[str, Any] | str | os.PathLike[str] | None"

_FORM = "write NAME: LABEL, or NAME: {label: LABEL, unit: UNIT}"


class Label(NamedTuple):
    """Text with mathematics between dollar signs. Without a label, the name is used."""

    label: str = ""
    unit: str = ""


def read_labels(labels: Labels) -> dict[str, Label]:
    """The checked label of each name."""
    where, content = "labels", labels or {}
    if isinstance(content, str | os.PathLike):
        where = os.fspath(content)
        content = _read(where)
    if not isinstance(content, Mapping):
        raise InputError(f"{where}: {_FORM}")
    return {name: _label(entry, f"{where}: {name}") for name, entry in content.items()}


def _read(path: str) -> Any:
    try:
        raw = Path(path).read_bytes()
        # The base loader keeps names such as "no" and "1e3" as text.
        return json.loads(raw) if path.endswith(".json") else yaml.load(raw, yaml.BaseLoader)
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from None
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(
            f"{path}: {' '.join(str(error).split())}. In YAML, put LaTeX in single quotes"
        ) from None


def _label(entry: Any, where: str) -> Label:
    if isinstance(entry, str):
        entry = Label(entry)
    elif isinstance(entry, Mapping) and set(entry) <= set(Label._fields):
        entry = Label(**entry)
    if not isinstance(entry, Label) or not all(isinstance(text, str) for text in entry):
        raise InputError(f"{where}: {_FORM}")
    for text in entry:
        bare = re.sub(r"\\.", "", text)
        if not text.isprintable():
            raise InputError(f"{where}: {text!r} has a control character; use single quotes")
        if bare.count("$") % 2 or bare.count("{") != bare.count("}"):
            raise InputError(f"{where}: the dollar signs or braces of {text!r} do not pair up")
        if re.search(r"[_^&#%]", "".join(bare.split("$")[::2])):
            raise InputError(f"{where}: {text!r} has _ ^ & # or % outside $...$")
    return entry
