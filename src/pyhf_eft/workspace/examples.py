"""Write out the example inputs that ship in the wheel."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from pyhf_eft.atomic import write_bytes
from pyhf_eft.exceptions import InputError, InputWarning, unknown


def example(name: str | None = None, output: str | os.PathLike[str] = "workspaces") -> list[Path]:
    """Write out the made-up inputs that the manual and each command's ``--help`` use.

    Args:
        name: The example to write, with or without its extension; by default all.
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
    home = _examples_folder()
    files = [path.relative_to(home) for path in sorted(home.rglob("*")) if path.is_file()]
    chosen = [path for path in files if name is None or name in _accepted_names(path)]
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


def _accepted_names(path: Path) -> set[str]:
    """The names that select an example: its path, file name, stem and top-level folder."""
    return {path.as_posix(), path.name, path.name.partition(".")[0], path.parts[0]}


def _examples_folder() -> Path:
    """The folder of the examples: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "examples"
    return installed if installed.is_dir() else package.parents[1] / "workspaces"
