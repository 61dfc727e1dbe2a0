"""Run the long work of any analysis: in parallel, with a checkpoint, and with progress."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pyhf_eft.execution.checkpoint import Checkpoint, Label, Rows
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.progress import Progress
from pyhf_eft.execution.workers import run_tasks
from pyhf_eft.polynomial import Array

_Task = TypeVar("_Task")

#: Worker processes take about this many seconds to start. So tasks run in this process until they
#: have taken that long, and short work never pays for workers.
MIN_SECONDS_FOR_WORKERS = 3.0


class Runner:
    """Runs tasks whose results depend on their own arguments alone.

    ``identity`` gives the digest of the model and the seed, which are part of every key in a
    checkpoint.
    """

    def __init__(
        self,
        jobs: int = 1,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        identity: Callable[[], object] = tuple,
        show: bool = False,
    ) -> None:
        self.progress = Progress(show)
        self._jobs, self._client, self._path, self._identity = jobs, client, checkpoint, identity
        self._seconds_spent = 0.0

    @cached_property
    def _checkpoint(self) -> Checkpoint | None:
        return None if self._path is None else Checkpoint(self._path)

    def each(
        self,
        job: Callable[[], str],
        work: Callable[[_Task], Rows],
        tasks: Mapping[Label, _Task],
        here: Callable[[_Task], Rows] | None = None,
    ) -> Generator[tuple[Label, Rows], None, None]:
        """Yield each task's label and rows as it finishes, first those in the checkpoint.

        A task's label is its number and how many rows it gives. ``job`` returns the digest of
        everything else that the rows depend on. ``here`` replaces ``work`` for the tasks that run
        in this process.
        """
        checkpoint, waiting = self._checkpoint, dict(tasks)
        key = digest(self._identity(), job()) if checkpoint else ""
        stored = checkpoint.load(key) if checkpoint else {}
        for label, rows in stored.items():
            if label in waiting:
                del waiting[label]
                yield label, rows
        with closing(self._run(work, here or work, waiting)) as finished:
            for label, rows in finished:
                if checkpoint:
                    checkpoint.add(key, label[0], rows)
                yield label, rows

    def table(
        self,
        job: Callable[[], str],
        work: Callable[[_Task], Array],
        tasks: Mapping[Label, _Task],
        weight: float = 1.0,
    ) -> Array:
        """Run all tasks and stack their rows in order. They add ``weight`` to the progress."""
        done, total = {}, sum(count for _, count in tasks)
        self.progress.expect(weight)
        with closing(self.each(job, work, tasks)) as finished:
            for label, rows in finished:
                done[label] = np.array(rows, dtype=float)
                self.progress.advance(weight * label[1] / total)
        return np.concatenate([done[label] for label in tasks])

    def _run(
        self,
        work: Callable[[_Task], Rows],
        here: Callable[[_Task], Rows],
        waiting: dict[Label, _Task],
    ) -> Generator[tuple[Label, Rows], None, None]:
        """Run the waiting tasks in this process until workers pay off, and the rest on workers."""
        alone = len(waiting) == 1
        while waiting and (alone or not self._is_parallel):
            label, start = next(iter(waiting)), time.monotonic()
            rows = here(waiting.pop(label))
            self._seconds_spent += time.monotonic() - start
            yield label, rows
        labels = list(waiting)
        with closing(run_tasks(work, list(waiting.values()), self._jobs, self._client)) as finished:
            for index, rows in finished:
                yield labels[index], rows

    @property
    def _is_parallel(self) -> bool:
        if self._client is not None:
            return True
        if self._jobs == 1 or self._seconds_spent < MIN_SECONDS_FOR_WORKERS:
            return False
        import joblib

        return bool(joblib.effective_n_jobs(self._jobs) > 1)
