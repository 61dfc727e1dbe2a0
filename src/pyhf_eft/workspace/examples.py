"""The example inputs, which ship in the wheel."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from pyhf_eft.atomic import write_bytes
from pyhf_eft.exceptions import InputError, InputWarning, unknown


def example(name: str | None = None, output: str | os.PathLike[str] = "workspaces") -> list[Path]:
    """Write out the made-up inputs that the manual and each command's ``--help`` use.

    Args:
        name: One of them, with or without its extension; by default all.
        output: The folder, which is created if need be. A file that is there already is never
            replaced, and a warning says if it differs.

    Returns:
        The paths of the files.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in example("diboson", folder)]
        ['diboson.json']
    """
    home = _folder()
    files = [path.relative_to(home) for path in sorted(home.rglob("*")) if path.is_file()]
    chosen = [path for path in files if name is None or name in _names(path)]
    if not chosen:
        raise InputError(unknown("example", name, (path.as_posix() for path in files)))
    for path in chosen:
        content, target = (home / path).read_bytes(), Path(output, path)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            present = target.read_bytes() if target.exists() else None
        except OSError as error:
            raise InputError(f"{target}: cannot write: {error.strerror}") from None
        if present is None:
            write_bytes(target, content)
        elif present != content:
            message = f"{target} differs from the example, and is left as it is."
            warnings.warn(message, InputWarning, stacklevel=2)
    return [Path(output, path) for path in chosen]


def _names(path: Path) -> set[str]:
    """A file goes by its path, its name with or without the extension, and its folder."""
    return {path.as_posix(), path.name, path.name.partition(".")[0], path.parts[0]}


def _folder() -> Path:
    """Inside the package once it is installed, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "examples"
    return installed if installed.is_dir() else package.parents[1] / "workspaces"
