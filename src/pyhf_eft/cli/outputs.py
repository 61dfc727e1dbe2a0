"""Check what a command is about to overwrite, before any work is done.

An output may replace an empty file, or an earlier output of the same kind. It never replaces an
input of the command, except the one workspace or measurement that the command edits.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from pyhf_eft.exceptions import InputError

# The kinds of files, as messages call them.
MODEL = "a workspace or measurement"
PATCH = "a patch"
TERMS = "a terms file"
RESULT = "a saved result"
CHECKPOINT = "a checkpoint"
FIGURE = "a figure"
LATEX = "a file of exported LaTeX tables"
CSV = "an exported CSV table"

#: The first bytes of each kind of text file that this package writes.
_KIND_BY_PREFIX = {
    b'{"format": "pyhf-eft checkpoint"': CHECKPOINT,
    b"% Written by pyhf-eft": LATEX,
    b"table,": CSV,
}
#: The first bytes of PDF, PostScript, SVG, PNG and PGF. Matplotlib writes its name into such files,
#: which tells a figure from another document, such as a paper.
_DOCUMENT_PREFIXES = (b"%PDF", b"%!PS", b"<?xml", b"\x89PNG", b"%% Creator")
#: The first bytes of JPEG, TIFF, WebP, GIF and AVIF. Matplotlib does not write its name into these,
#: so any such image counts as a figure.
_IMAGE_PREFIXES = (b"\xff\xd8\xff", b"II*\0", b"MM\0*", b"RIFF", b"GIF8", b"\0\0\0 ftypavif")


class Output(click.Option):
    """An option that names a file to write, of a stated ``kind``."""

    def __init__(self, *arguments: Any, kind: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.kind = kind


def check(command: click.Command, given: Mapping[str, Any]) -> None:
    """Refuse outputs that would destroy a file. ``given`` has each parameter's raw arguments."""
    outputs = [
        (max(option.opts, key=len), path, PATCH if given.get("as_patch") is True else option.kind)
        for option in command.params
        if isinstance(option, Output) and isinstance(path := given.get(option.name or ""), str)
        if path != "-"
    ]
    names = {option.name for option in command.params if isinstance(option, Output)}
    inputs = list(_named_files([words for name, words in given.items() if name not in names]))
    for index, (flag, path, kind) in enumerate(outputs):
        for other, earlier, _ in outputs[:index]:
            if _is_same(path, earlier):
                raise InputError(f"{other} and {flag} both name {path}; give each its own file")
        if os.path.isfile(path) and os.path.getsize(path):
            _check_replacement(f"{flag} {path}", path, kind, inputs)
        elif os.path.isdir(path) or not Path(path).resolve().parent.is_dir():
            cause = "it is a folder" if os.path.isdir(path) else "the folder does not exist"
            raise InputError(f"{path}: cannot write: {cause}")


def _check_replacement(place: str, path: str, kind: str, inputs: list[str]) -> None:
    """Refuse to replace a file of another kind, or an input other than the model being edited."""
    found, others = kind_of(path), [one for one in inputs if not _is_same(one, path)]
    if len(others) < len(inputs):
        is_edit = kind == found == MODEL and not any(kind_of(one) == MODEL for one in others)
        if not is_edit:
            raise InputError(f"{place} would replace an input of this command; choose another name")
    if found != kind:
        raise InputError(
            f"{place} would replace {found or 'a file of another kind'} by {kind}; choose another "
            "name, or delete the file first"
        )


def kind_of(path: str) -> str | None:
    """What a file is, by its content; None if it is nothing that we write."""
    from pyhf_eft import reading
    from pyhf_eft.workspace.storage import files

    try:
        content = reading.read_bytes(path)
        if content.startswith(_DOCUMENT_PREFIXES + _IMAGE_PREFIXES):
            is_ours = content.startswith(_IMAGE_PREFIXES) or b"atplotlib" in content
            return FIGURE if is_ours else None
        for opening, kind in _KIND_BY_PREFIX.items():
            if content.removeprefix(b"\xef\xbb\xbf").startswith(opening):
                return kind
        return _kind_of_document(files.peek(path))
    except InputError:
        return None


def _kind_of_document(document: Any) -> str | None:
    if isinstance(document, list):
        return PATCH if all(isinstance(one, dict) and "op" in one for one in document) else None
    keys = document.keys() if isinstance(document, dict) else set()
    if "versions" in keys:
        return RESULT
    if "channels" in keys or {"observed", "sm"} <= keys:
        return MODEL
    return TERMS if {"units", "terms"} <= keys else None


def _named_files(words: Any) -> Iterator[str]:
    """The existing files that the arguments name, also as in ``LABEL=FILE`` and ``FILE:NAME``."""
    if isinstance(words, list | tuple):
        for word in words:
            yield from _named_files(word)
    elif isinstance(words, str):
        readings = words, words.partition("=")[2], words.rpartition(":")[0]
        yield from filter(os.path.isfile, readings)


def _is_same(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
