"""Run independent tasks on local processes, or on a Dask cluster."""

from __future__ import annotations

import operator
import pickle
import sys
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from typing import Any, Generic, TypeVar

from pyhf_eft._version import __version__
from pyhf_eft.exceptions import ComputationError, InputError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

#: How long to wait for a Dask task before checking that the cluster has workers. A shorter wait
#: reports an empty cluster sooner, but queries the scheduler more often.
_POLL_SECONDS = 2.0
_INSTALL_HINT = f"install pyhf-eft {__version__} in the environment of every worker"


def run_tasks(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], jobs: int = 1, client: Any = None
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each task's index with ``work(task)``, in the order in which they finish.

    ``work`` and the tasks must be picklable. ``client`` is a Dask client or a scheduler's
    address; without one, ``jobs`` local processes share the tasks.
    """
    if not tasks:
        return
    if client is not None:
        yield from _on_dask(_VersionedWork(work), tasks, client)
    else:
        yield from _on_processes(_VersionedWork(work), tasks, jobs)


class _VersionedWork(Generic[Task, Outcome]):
    """The function that is sent to a worker. It refuses to run on another version of pyhf-eft."""

    def __init__(self, work: Callable[[Task], Outcome]) -> None:
        self._work, self._version = work, __version__

    def run(self, task: bytes) -> tuple[int, Outcome]:
        if self._version != __version__:
            raise ComputationError(f"a worker has pyhf-eft {__version__}; {_INSTALL_HINT}")
        index, unpacked = pickle.loads(task)
        return index, self._work(unpacked)


def _on_processes(
    work: _VersionedWork[Task, Outcome], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[int, Outcome], None, None]:
    import joblib
    from joblib.externals.loky import BrokenProcessPool

    try:
        pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    except ValueError as error:
        raise InputError(f"jobs cannot run under this joblib.parallel_config: {error}") from None
    try:
        yield from pool(joblib.delayed(work.run)(pickle.dumps(task)) for task in enumerate(tasks))
    except BrokenProcessPool as error:
        raise ComputationError(
            "a worker process died, perhaps for lack of memory; use fewer jobs, and a "
            "checkpoint to keep the finished work"
        ) from error


def _on_dask(
    work: _VersionedWork[Task, Outcome], tasks: Sequence[Task], client: Any
) -> Generator[tuple[int, Outcome], None, None]:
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
        if getattr(client, "status", None) != "running":
            raise InputError("the client must be a running distributed.Client, or an address")
        # The scheduler sees only bytes and the standard library, so it need not have pyhf-eft.
        # The work is submitted as a task, which Dask computes again if its worker dies. Scattered
        # data would be lost.
        shared = client.submit(pickle.loads, pickle.dumps(work), pure=False)
        calls = (operator.methodcaller("run", pickle.dumps(task)) for task in enumerate(tasks))
        futures = [client.submit(call, shared, key=f"pyhf-eft-{uuid.uuid4()}") for call in calls]
        try:
            for future in _as_completed(client, futures):
                yield future.result()
        except ImportError as error:
            raise ComputationError(
                f"a Dask worker cannot run this ({error}); {_INSTALL_HINT}"
            ) from None
        except (distributed.KilledWorker, OSError, distributed.client.CancelledError) as error:
            raise ComputationError(f"the Dask cluster failed: {error}") from error
        finally:
            if client.status == "running":
                client.cancel(futures)


def _as_completed(client: Any, futures: Sequence[Any]) -> Generator[Any, None, None]:
    """Yield the futures as they finish, and print a message when the cluster has no workers."""
    import distributed

    pending, was_idle = set(futures), False
    while pending:
        try:
            with client.as_current():
                done, pending = distributed.wait(pending, _POLL_SECONDS, "FIRST_COMPLETED")
        except distributed.TimeoutError:
            if client.status != "running":
                raise ComputationError("the Dask client was closed during the run") from None
            idle = not client.nthreads()
            if idle and not was_idle:
                print("waiting for workers to join the Dask cluster", file=sys.stderr, flush=True)
            was_idle = idle
        else:
            yield from done
