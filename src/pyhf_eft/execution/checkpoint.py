"""Keep finished tasks, such as batches of toys, in a file that is only ever appended to.

The first line is a JSON header, and each later line is one task. If the process is killed while it
writes a line, that line is skipped on reading, and only its task is done again.
"""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_eft._version import __version__
from pyhf_eft.atomic import write_bytes
from pyhf_eft.exceptions import InputError

FORMAT = "pyhf-eft checkpoint"
#: The version of the file's format. A file with another version is refused.
VERSION = 1

#: A task's number within its job, and how many rows it gives.
Label = tuple[int, int]
#: The result of a task: an array of numbers, or a list of results and values in JSON's types.
Rows = Any


class Checkpoint:
    """Finished tasks, each filed under the digest of its job."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, header = Path(path), {"format": FORMAT, "version": VERSION}
        try:
            if not self._path.exists() or not self._path.stat().st_size:
                write_bytes(path, json.dumps(header).encode())
            with self._path.open("rb") as stream:
                found = _parse_line(stream.readline(10_000))
        except OSError as error:
            raise InputError(f"{path}: cannot read: {error.strerror}") from None
        if found.get("format") != FORMAT:
            raise InputError(f"{path}: exists and is not a checkpoint; choose another name")
        if found.get("version") != VERSION:
            raise InputError(f"{path}: this checkpoint has a later format; upgrade pyhf-eft")

    def load(self, job: str) -> dict[Label, Rows]:
        """The rows of a job's finished tasks, by label.

        Tasks that another version finished are left out, since they lack any correction made since.
        """
        with self._path.open("rb") as stream:
            records = [_parse_line(line) for line in stream if job.encode() in line[:100]]
        return {
            (record["batch"], len(record["rows"])): record["rows"]
            for record in records
            if record.get("by") == __version__
            if isinstance(record.get("batch"), int) and isinstance(record.get("rows"), list)
        }

    def add(self, job: str, batch: int, rows: Rows) -> None:
        """Append a task and force it to disk. Numbers that are not finite are stored as text."""
        values = rows
        if isinstance(rows, np.ndarray):
            values = [[x if math.isfinite(x) else str(x) for x in row] for row in rows.tolist()]
        record = {"job": job, "batch": batch, "rows": values, "by": __version__}
        line = json.dumps(record, default=lambda result: result.to_dict())
        try:
            with self._path.open("ab") as stream:
                stream.write(b"\n" + line.encode())
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(f"{self._path}: cannot write: {error.strerror}") from None


def _parse_line(line: bytes) -> dict[str, Any]:
    """The JSON object on a line, or an empty dict if the line is damaged."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}
