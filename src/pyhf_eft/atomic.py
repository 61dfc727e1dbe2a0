"""Write a file so that it is never seen half written."""

from __future__ import annotations

import gzip
import os
import sys
import uuid
from collections.abc import Mapping
from pathlib import Path

from pyhf_eft.exceptions import InputError


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    write_all({Path(path): content})


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace a text file in one step, gzipped if its name ends in ``.gz``.

    The path ``"-"`` is standard output.
    """
    if path == "-":
        sys.stdout.write(text)
    elif os.fspath(path).endswith(".gz"):
        write_bytes(path, gzip.compress(text.encode(), mtime=0))
    else:
        write_bytes(path, text.encode())


def write_all(contents: Mapping[Path, bytes]) -> None:
    """Replace several files, but only after all new contents are in temporary files beside them."""
    moves: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            if path.exists() and not path.is_file():
                path.write_bytes(content)  # A pipe or a device must not be replaced.
                continue
            target = Path(os.path.realpath(path))
            temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
            moves[temporary] = target
            with temporary.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
        for temporary, path in moves.items():
            os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    finally:
        for temporary in filter(os.path.exists, moves):
            temporary.unlink()
