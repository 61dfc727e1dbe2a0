"""Run all toys of one tested point, resuming from a checkpoint."""

from __future__ import annotations

from contextlib import closing
from dataclasses import astuple

import numpy as np

from pyhf_eft.execution.checkpoint import Checkpoint
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.workers import run_tasks
from pyhf_eft.fitting.local_fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.toys.batch import BATCH, Side, ToyJob
from pyhf_eft.polynomial import Array


def run_toys(
    problem: Problem,
    method: Method,
    point: Array,
    truth: Fit,
    stream: int = 0,
    side: Side | None = None,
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
    results = run_tasks(job.run, missing, method.jobs, method.client)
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
