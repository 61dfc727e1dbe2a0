"""Where compiled code is kept between runs.

The files hold code, so only a folder that nobody else can write to will do. Each file starts with
a checksum. One that is damaged counts as absent, and is replaced once its kernel has compiled.
"""

from __future__ import annotations

import functools
import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import llvmlite
import numba

from pyhf_eft._version import __version__
from pyhf_eft.atomic import write_bytes
from pyhf_eft.compiled.internals import processor
from pyhf_eft.exceptions import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclass(frozen=True)
class Folder:
    """Keeps one file for each key."""

    path: Path

    def load(self, key: str) -> bytes | None:
        """Return the content for a key, or None if it is absent or damaged."""
        try:
            stored = self._file(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return content if hashlib.sha256(content).digest() == checksum else None

    def save(self, key: str, content: bytes) -> None:
        """Store the content for a key.

        If that fails, as on a full disk, the next run compiles again.
        """
        with suppress(InputError):
            write_bytes(self._file(key), hashlib.sha256(content).digest() + content)

    def _file(self, key: str) -> Path:
        return self.path / hashlib.sha256(key.encode()).hexdigest()[:32]


@functools.cache
def folder() -> Folder | None:
    """Return the cache's folder in the first private, writable place, or None if there is none."""
    name = _folder_name()
    for parent in _parents():
        try:
            if _make_private(parent) and _make_private(parent / name):
                tempfile.TemporaryFile(dir=parent / name).close()
                return Folder(parent / name)
        except OSError:
            continue
    return None


def _folder_name() -> str:
    """A name that digests all that the code depends on, so that machines can share a disk."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    ours = b"".join(s for s in sources if b"pyhf_eft.compiled" in s or b"numba" in s)
    tools = __version__, llvmlite.__version__, sys.version, numba.config.BOUNDSCHECK
    source = hashlib.sha256(ours + repr(tools).encode()).hexdigest()[:12]
    machine = hashlib.sha256(processor().encode()).hexdigest()[:12]
    return f"engine-{source}-numba-{numba.__version__}-processor-{machine}"


def _make_private(path: Path) -> bool:
    """Create a folder if need be. Say whether it is no link, and only this user can change it."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.lstat()
    if not hasattr(os, "geteuid"):  # Windows has no such owners and modes.
        return stat.S_ISDIR(status.st_mode)
    is_own = status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return is_own and stat.S_ISDIR(status.st_mode)


def _parents() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "pyhf-eft")
    yield _PACKAGE / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home, "pyhf-eft")
    user = os.geteuid() if hasattr(os, "geteuid") else "cache"
    with suppress(FileNotFoundError):  # There is no temporary folder if all disks are full.
        yield Path(tempfile.gettempdir(), f"pyhf-eft-{user}")
