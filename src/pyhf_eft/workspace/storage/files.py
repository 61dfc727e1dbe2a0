"""Read JSON and YAML as people save them, within stated limits, and write files atomically."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from pyhf_eft.exceptions import InputError
from pyhf_eft.json_text import format_json, write_json
from pyhf_eft.reading import read_text
from pyhf_eft.workspace.storage import documents, yaml12

#: A file name, ``"-"`` for standard input, or the content itself.
Source: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | Sequence[Any]"


def is_path(source: object) -> bool:
    """Whether a source names a file, as opposed to holding the content."""
    return isinstance(source, str | os.PathLike)


def label(source: object, default: str = "input") -> str:
    """The name of a source in messages: its path, "standard input", or else ``default``."""
    if not is_path(source):
        return default
    return "standard input" if source == "-" else str(source)


@documents.collection_paused()
def read(
    source: Source,
    default: str = "input",
    form: documents.Form = "NFC",
    infinite_as_text: bool = False,
) -> Any:
    """The content of a source as fresh lists, dicts, strings and finite numbers.

    Text is brought to the Unicode normal form ``form``, so that a name is the same however its
    accents were stored. ``default`` is the name in messages of a source that is not a file. A
    number that is not finite is an error, or with ``infinite_as_text`` becomes text such as "inf".
    """
    content = peek(source)
    try:
        return documents.plain(
            documents.spelled_out(content) if infinite_as_text else content, form
        )
    except InputError as error:
        raise InputError(f"{label(source, default)}: {error}") from None


@documents.collection_paused()
def peek(source: Source) -> Any:
    """The content of a source, neither checked nor copied. It must still go through ``read``."""
    try:
        if isinstance(source, str | os.PathLike):
            return parse(read_text(source), suffix(source))
        return source
    except InputError as error:
        raise InputError(f"{label(source)}: {error}") from None


def suffix(path: str | os.PathLike[str]) -> str:
    """The file's extension in lower case, after any ``.gz`` is removed."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def save(document: Any, path: str | os.PathLike[str]) -> None:
    """Write a workspace, measurement, terms file, patch or result as JSON.

    Args:
        document: What to write. Tuples and NumPy arrays become lists.
        path: The file, which is replaced in one step, and gzipped if its name ends in ``.gz``.
            ``"-"`` is standard output.

    Example:
        >>> save({"units": "relative", "terms": {"cW": 0.1}}, "-")
        {
         "units": "relative",
         "terms": {
          "cW": 0.1
         }
        }
    """
    if hasattr(document, "to_json"):
        write_json(path, document.to_json())
    else:
        write_json(path, format_json(read(document, "document"), indent=1, ensure_ascii=False))


def parse(text: str, extension: str) -> Any:
    """Parse text as JSON if it starts with a bracket or a brace, and otherwise as YAML.

    If the text is not valid JSON and the ``extension`` is YAML's, it is parsed as YAML too.
    """
    content = text.strip()
    if not content:
        raise InputError("the file is empty")
    if content[0] not in "[{":
        return yaml12.parse(text)
    try:
        return json.loads(text, object_pairs_hook=documents.mapping)
    except RecursionError:
        raise InputError(documents.TOO_DEEP_MESSAGE) from None
    except json.JSONDecodeError as error:
        if extension in (".yaml", ".yml"):
            return yaml12.parse(text)
        truncated = error.pos >= len(text.rstrip()) or content[-1] not in "]}"
        hint = "; the file looks truncated" if truncated else ""
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}{hint}"
        ) from None
    except ValueError:
        raise InputError("holds a number with too many digits") from None
