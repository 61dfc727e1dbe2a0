"""Finished batches of toys in a file that only ever grows.

The first line is a JSON header, and each later line is one batch. A line cut short by a kill
is skipped, and only its batch is done again.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array
from pyhf_eft.workspace.files import write_bytes

FORMAT = "pyhf-eft checkpoint"
VERSION = 1


class Checkpoint:
    """The batches of one model and seed. Each is filed under the digest of its job."""

    def __init__(self, path: str | os.PathLike[str], model: str, seed: int) -> None:
        self._path = Path(path)
        header = {"format": FORMAT, "version": VERSION, "model": model, "seed": seed}
        try:
            if not self._path.exists() or not self._path.stat().st_size:
                write_bytes(path, json.dumps(header).encode())
            with self._path.open("rb") as stream:
                found = _record(stream.readline(10_000))
        except OSError as error:
            raise InputError(f"{path}: cannot read: {error.strerror}") from None
        if found.get("format") != FORMAT:
            raise InputError(f"{path}: exists and is not a checkpoint; choose another name")
        for key, value in header.items():
            if found.get(key) != value:
                raise InputError(
                    f"{path}: this checkpoint was made with another {key} ({found.get(key)}, "
                    f"not {value}); repeat that run, or choose another name"
                )

    def load(self, job: str) -> dict[tuple[int, int], Array]:
        """A job's finished batches, by their number and size."""
        batches = {}
        with self._path.open("rb") as stream:
            for line in stream:
                record = _record(line) if job.encode() in line else {}
                try:
                    rows = np.array(record["rows"], dtype=float).reshape(len(record["rows"]), -1)
                    batches[record["batch"], len(rows)] = rows
                except (KeyError, TypeError, ValueError):
                    continue
        return batches

    def add(self, job: str, batch: int, rows: Array) -> None:
        """Append a batch and force it to disk. Values that are not finite are stored as text."""
        values = [[x if np.isfinite(x) else str(x) for x in row] for row in rows.tolist()]
        line = json.dumps({"job": job, "batch": batch, "rows": values})
        try:
            with self._path.open("ab") as stream:
                stream.write(b"\n" + line.encode())
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(f"{self._path}: cannot write: {error.strerror}") from None


def _record(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}
