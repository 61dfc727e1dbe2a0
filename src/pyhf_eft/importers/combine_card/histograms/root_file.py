"""Find the objects of a ROOT file by name, in a time that does not grow with their number."""

from __future__ import annotations

from pathlib import Path
from typing import Any

_FOLDER_CLASSES = ("TDirectory", "TDirectoryFile")


class RootFile:
    """An open ROOT file. Each of its folders is listed once, when it is first needed."""

    def __init__(self, path: str) -> None:
        import uproot

        # uproot gets an open file, since it would read parts of a name as a URL or an object path.
        self.stream = Path(path).open("rb")  # noqa: SIM115
        try:
            top = uproot.open(self.stream, object_cache=None, array_cache=None, use_threads=False)
            self._folders = {"": _listed(top)}
        except Exception:
            self.stream.close()
            raise

    def key(self, name: str) -> Any:
        """uproot's key of the object at a path within the file; None if there is none."""
        path, key = "", None
        for part in filter(None, name.split("/")):
            if path not in self._folders:
                if key is None or key.fClassName not in _FOLDER_CLASSES:
                    return None
                self._folders[path] = _listed(key.get())
            folder, names = self._folders[path]
            # uproot would list the whole folder again, for the message of its KeyError.
            if part.partition(";")[0] not in names:
                return None
            try:
                path, key = f"{path}/{part}", folder.key(part)
            except KeyError:  # The name has a cycle that does not exist.
                return None
        return key


def _listed(folder: Any) -> tuple[Any, set[str]]:
    """A folder together with the set of the names in it."""
    return folder, set(folder.iterkeys(recursive=False, cycle=False))
