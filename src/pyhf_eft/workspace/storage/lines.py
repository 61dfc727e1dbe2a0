"""Find the line of a JSON or YAML file that an error message points to."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

import yaml

from pyhf_eft.exceptions import InputError
from pyhf_eft.reading import read_text
from pyhf_eft.workspace.storage import files

#: PyYAML's faster C loader is used if it is installed.
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@contextmanager
def in_file(source: files.Source, default: str) -> Iterator[None]:
    """Put the file's name in front of the message of an input error raised inside.

    If the message starts with a JSON Pointer, the number of the line it points to is added.
    The source must have passed ``files.read``, which bounds its size and depth.
    """
    try:
        yield
    except InputError as error:
        line = _line_of_pointer(source, str(error))
        place = f"line {line}: " if line else ""
        raise InputError(f"{files.label(source, default)}: {place}{error}") from None


def _line_of_pointer(source: files.Source, message: str) -> int | None:
    """The line of the file that the message's leading JSON Pointer points to, or None."""
    # Standard input and pipes cannot be read a second time.
    if not (isinstance(source, str | os.PathLike) and os.path.isfile(source)):
        return None
    try:
        node = yaml.compose(read_text(source).replace("\t", " "), _LOADER)
    except (yaml.YAMLError, InputError):
        return None
    line = None
    while step := _child_at_pointer(node, message):
        key, line, node = step
        message = message[len(key) + 1 :]
    return line


def _child_at_pointer(node: yaml.Node | None, pointer: str) -> tuple[str, int, yaml.Node] | None:
    """The key, line and value of the child that the pointer starts with."""
    if isinstance(node, yaml.MappingNode):
        children = [(str(key.value), key, value) for key, value in node.value]
    elif isinstance(node, yaml.SequenceNode):
        children = [(str(index), value, value) for index, value in enumerate(node.value)]
    else:
        return None
    for name, start, value in children:
        if pointer.startswith((f"/{name}/", f"/{name}:")):
            return name, start.start_mark.line + 1, value
    return None
