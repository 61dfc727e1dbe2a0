"""Write JSON that is easy to read, and no larger than what can be read again."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from typing import Any

from pyhf_eft import reading
from pyhf_eft.atomic import write_text
from pyhf_eft.exceptions import InputError

#: A workspace has its modifiers at this depth. Each value this deep is written on one line.
_MODIFIER_DEPTH = 6


def format_json(value: Any, indent: int, **options: Any) -> str:
    """JSON with one line for each entry, but a list of numbers or a whole modifier on one line.

    The ``options`` are those of ``json.JSONEncoder``.
    """
    return _format(value, 0, " " * indent, json.JSONEncoder(check_circular=False, **options).encode)


def write_json(path: str | os.PathLike[str], text: str) -> None:
    """Write the text of a document, unless it is too large to be read again."""
    text += "\n"
    if (size := len(text.encode())) > reading.MAX_BYTES:
        raise InputError(
            f"{path}: cannot write: it would take {size // 2**20} MiB, and a file above the limit "
            f"of {reading.MAX_BYTES // 2**20} MiB could not be read again"
        )
    write_text(path, text)


def _format(value: Any, depth: int, step: str, on_one_line: Callable[[Any], str]) -> str:
    is_flat = isinstance(value, list) and not {dict, list} & set(map(type, value))
    if depth >= _MODIFIER_DEPTH or is_flat or not (value and isinstance(value, dict | list)):
        return on_one_line(value)
    if isinstance(value, dict):
        lines = [
            f"{on_one_line(key)}: {_format(item, depth + 1, step, on_one_line)}"
            for key, item in value.items()
        ]
    else:
        lines = [_format(item, depth + 1, step, on_one_line) for item in value]
    (opening, closing), margin = "{}" if isinstance(value, dict) else "[]", "\n" + step * depth
    return f"{opening}{margin}{step}{f',{margin}{step}'.join(lines)}{margin}{closing}"
