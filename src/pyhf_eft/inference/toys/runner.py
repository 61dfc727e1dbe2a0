"""Run the batches of a job here, on local processes, or on Dask."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import astuple
from typing import Any

import numpy as np

from pyhf_eft.exceptions import ComputationError, InputError
from pyhf_eft.inference.method import Method
from pyhf_eft.inference.problem import Problem, digest
from pyhf_eft.inference.toys.batch import BATCH, OneSided, ToyJob
from pyhf_eft.inference.toys.checkpoint import Checkpoint
from pyhf_eft.likelihood.fitting import Fit
from pyhf_eft.polynomial import Array

_Task = tuple[int, int]
_Results = Generator[tuple[_Task, Array], None, None]


def run_toys(
    problem: Problem,
    method: Method,
    point: Array,
    truth: Fit,
    stream: int = 0,
    side: OneSided | None = None,
    refit: bool = False,
) -> Array:
    """One row per toy generated at ``truth`` and tested at ``point``; see :class:`ToyJob`."""
    job = ToyJob(
        problem.likelihood,
        problem.box,
        point,
        truth.c,
        truth.theta,
        (method.seed, stream),
        side,
        refit,
    )
    tasks = [
        (i, min(BATCH, method.toys - first)) for i, first in enumerate(range(0, method.toys, BATCH))
    ]
    # The key holds inputs only: fitted values differ in their last digits between machines.
    roles = (problem.tested, problem.profiled, astuple(problem.parameters), problem.data)
    key = digest(roles, point, truth.c[problem.mask], stream, side and side.tilde, refit)
    checkpoint, done = None, {}
    if method.checkpoint is not None:
        checkpoint = Checkpoint(method.checkpoint, problem.model_digest, method.seed)
        done = checkpoint.load(key)
    missing = [task for task in tasks if task not in done]
    results = (
        _local(job, missing, method.jobs)
        if method.client is None
        else _dask(job, missing, method.client)
    )
    with (
        closing(results),
        method.bar(f"toys at {problem.describe(point)}", "toy", method.toys) as bar,
    ):
        bar.update(method.toys - sum(count for _, count in missing))
        for task, rows in results:
            done[task] = rows
            if checkpoint:
                checkpoint.add(key, task[0], rows)
            bar.update(len(rows))
    return np.concatenate([done[task] for task in tasks])


def _run(task: _Task, job: ToyJob) -> tuple[_Task, Array]:
    return task, job.run(*task)


def _local(job: ToyJob, tasks: Sequence[_Task], jobs: int) -> _Results:
    if jobs == 1 or len(tasks) < 2:
        yield from (_run(task, job) for task in tasks)
        return
    import joblib
    from joblib.externals.loky import BrokenProcessPool

    pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        yield from pool(joblib.delayed(_run)(task, job) for task in tasks)
    except BrokenProcessPool as error:
        raise ComputationError(
            "a worker process died, perhaps for lack of memory; use fewer jobs, and a "
            "checkpoint to keep the finished batches"
        ) from error


def _dask(job: ToyJob, tasks: Sequence[_Task], client: Any) -> _Results:
    try:
        import distributed
    except ImportError:
        raise InputError("running on Dask needs: pip install 'pyhf-eft[dask]'") from None
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {client}: {error}") from None
        # As a task, unlike scattered data, the job is restored when a worker that held it dies.
        shared = client.submit(_Carrier(job), pure=False)
        futures = [client.submit(_run, task, shared, pure=False) for task in tasks]
        stack.callback(client.cancel, futures)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except (distributed.KilledWorker, OSError, distributed.client.CancelledError) as error:
            raise ComputationError(f"the Dask cluster failed: {error}") from error


class _Carrier:
    """Hides a job from Dask, which would take a dataclass apart and rebuild it."""

    def __init__(self, job: ToyJob) -> None:
        self._job = job

    def __call__(self) -> ToyJob:
        return self._job
