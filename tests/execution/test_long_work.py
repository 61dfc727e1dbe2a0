"""Workers, checkpoints and progress, for toys and for many coefficients."""

import inspect
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner
from support import (
    EXAMPLES,
    ROOT,
    counting,
    coverage,
    gaussian,
    inputs,
    modifier,
)

import pyhf_eft
from pyhf_eft import InputError, Method
from pyhf_eft.analyses import many_intervals
from pyhf_eft.cli import main
from pyhf_eft.execution import runner, workers
from pyhf_eft.hypothesis.toys.job import ToyJob

DIBOSON = EXAMPLES / "diboson.json"


def test_results_depend_on_the_seed_alone(monkeypatch):
    monkeypatch.setattr(runner, "MIN_SECONDS_FOR_WORKERS", 0.0)
    one = coverage(DIBOSON, {"cW": 0.1}, toys=500, seed=3)
    assert coverage(DIBOSON, {"cW": 0.1}, toys=500, seed=3, jobs=2) == one
    assert coverage(DIBOSON, {"cW": [0.0, 0.1]}, toys=500, seed=3).results[1] == one.results[0]
    assert coverage(DIBOSON, {"cW": 0.1}, toys=500, seed=4).histograms != one.histograms


def batches(path):
    return len(path.read_bytes().splitlines()) - 1 if path.exists() else 0


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("stop", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_resume_after_a_stop(tmp_path, monkeypatch, stop, code):
    path = tmp_path / "run.toys"
    arguments = [
        "coverage",
        DIBOSON,
        "--at",
        "cW=0.1",
        "--toys",
        "8000",
        "--jobs",
        "1",
        "--checkpoint",
        path,
    ]
    # A shell that starts the tests in the background makes them ignore SIGINT.
    script = "import signal as s, pyhf_eft.cli as c; s.signal(2, s.default_int_handler); c.main()"
    with subprocess.Popen(
        [sys.executable, "-c", script, *arguments], stderr=subprocess.DEVNULL
    ) as process:
        wait_for(lambda: batches(path) >= 3)
        process.send_signal(getattr(signal, stop))
    assert process.returncode == code
    path.write_bytes(path.read_bytes()[:-30])  # as if the last line had been cut short
    kept, expected, ran, run = (
        batches(path) - 1,
        coverage(DIBOSON, {"cW": 0.1}, toys=8000),
        [],
        ToyJob.run,
    )
    monkeypatch.setattr(ToyJob, "run", lambda self, *task: ran.append(task) or run(self, *task))
    for _ in range(2):
        assert coverage(DIBOSON, {"cW": 0.1}, toys=8000, checkpoint=path) == expected
        assert len(ran) == 40 - kept


def test_a_checkpoint_of_version_1_opens_and_stays_whole(tmp_path):
    path = Path(shutil.copy(ROOT / "tests/reference/checkpoint_v1.toys", tmp_path))
    before = path.read_bytes()
    result = coverage(EXAMPLES / "paper_single_bin.json", {"c": 0.0}, toys=20, checkpoint=path)
    assert result == coverage(EXAMPLES / "paper_single_bin.json", {"c": 0.0}, toys=20)
    assert path.read_bytes().startswith(before)


def test_another_run_adds_to_a_checkpoint_and_another_file_is_left_alone(tmp_path):
    path, spec = tmp_path / "run.toys", gaussian([1.0], {"c": 1.0})
    coverage(spec, {"c": 0.0}, toys=10, checkpoint=path)
    before = path.read_bytes()
    for other, seed in ((spec, 1), (gaussian([1.0], {"c*c": 2.0}), 0)):
        kept = coverage(other, {"c": 0.0}, toys=10, seed=seed, checkpoint=path)
        assert kept == coverage(other, {"c": 0.0}, toys=10, seed=seed)
    assert path.read_bytes().startswith(before)
    path.write_text("my thesis")
    with pytest.raises(InputError, match="not a checkpoint"):
        coverage(spec, {"c": 0.0}, toys=10, checkpoint=path)
    assert path.read_text() == "my thesis"


DASK_NOISE = pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::DeprecationWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)


@contextmanager
def local_client(folder, workers):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "local_directory": str(folder),
    }
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@contextmanager
def losing_a_worker(client, path):
    """Kills one once the checkpoint has a record. The list then holds how many it had."""
    victim, done = next(iter(client.run(os.getpid).values())), []

    def kill():
        wait_for(lambda: batches(path) >= 1)
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        done.append(batches(path))

    thread = threading.Thread(target=kill)
    thread.start()
    yield done
    thread.join()


def all_sets(**settings):
    method, names = Method(precision=0.008, **settings), ["cHWB", "cW", "fT0"]
    results = pyhf_eft.interval(
        *inputs(DIBOSON), poi=names, profile="all", method=method, expected=False
    )
    return [(one.intervals, one.errors, one.sm) for one in results]


@DASK_NOISE
def test_dask_survives_a_killed_worker(tmp_path):
    at = {"cW": 0.1}
    with local_client(tmp_path, 2) as client:
        with losing_a_worker(client, tmp_path / "sets") as sets_done:
            sets = all_sets(client=client, checkpoint=tmp_path / "sets")
        with losing_a_worker(client, tmp_path / "toys") as toys_done:
            result = coverage(DIBOSON, at, toys=6000, client=client, checkpoint=tmp_path / "toys")
        by_address = coverage(DIBOSON, at, toys=400, client=client.scheduler.address)
    assert sets_done[0] < 3
    assert toys_done[0] < 30
    assert sets == all_sets()
    assert result == coverage(DIBOSON, at, toys=6000)
    assert by_address == coverage(DIBOSON, at, toys=400)


@DASK_NOISE
def test_a_cluster_without_workers_and_a_closed_client(tmp_path, capsys):
    spec = gaussian([1.0], {"c": 1.0})
    with local_client(tmp_path, 0) as client:
        late = threading.Timer(1.5 * workers._POLL_SECONDS, client.cluster.scale, [1])
        late.start()
        result = coverage(spec, {"c": 0.0}, toys=400, client=client)
        late.join()
    assert "waiting for workers" in capsys.readouterr().err
    assert result == coverage(spec, {"c": 0.0}, toys=400)
    with pytest.raises(InputError, match="must be a running"):
        coverage(spec, {"c": 0.0}, toys=400, client=client)


def test_sampled_pvalues_and_regions_depend_on_the_seed_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "MIN_SECONDS_FOR_WORKERS", 0.0)
    terms = {"a": [1, 0, 0.3], "b": [0, 1, 0], "a*b": [0, 0.2, 0.4], "a*a": [0.1, 0, 0.3]}
    pair = inputs(gaussian([0.3, 0.5, -0.2], terms))

    def results(**settings):
        test = pyhf_eft.test_point(*pair, {"a": 1.5}, profile="b", method=Method(**settings))
        region = pyhf_eft.region(*pair, ["a", "b"], method=Method(precision=0.01, **settings))
        return test.pvalue, region.to_dict()

    alone = results()
    assert results(jobs=2, checkpoint=tmp_path / "run") == alone
    written = batches(tmp_path / "run")
    assert results(checkpoint=tmp_path / "run") == alone
    assert batches(tmp_path / "run") == written > 4


def test_ctrl_c_prints_the_finished_rows_and_the_same_command_resumes(tmp_path, monkeypatch):
    arguments = ["interval", str(DIBOSON), "--checkpoint", str(tmp_path / "run")]
    whole, computed = CliRunner().invoke(main, arguments[:2]).stdout, []
    compute = many_intervals.intervals_of

    def stop_at_the_second(profile, *rest):
        computed.append(profile.problem.tested[0])
        if len(computed) == 2:
            raise KeyboardInterrupt
        return compute(profile, *rest)

    monkeypatch.setattr(many_intervals, "intervals_of", stop_at_the_second)
    stopped = CliRunner().invoke(main, arguments)
    assert stopped.exit_code == 130
    assert "cHWB" in stopped.stdout
    assert "fT0" not in stopped.stdout
    assert CliRunner().invoke(main, arguments).stdout == whole
    assert computed == ["cHWB", "cW", "cW", "fT0"]


#: For each setting of a run, a value other than that in ``checkpointed``.
OTHER_SETTINGS = {
    "name": "auto",
    "seed": 1,
    "precision": 0.004,
    "toys": 400,
    "cl": 0.68,
    "expected": True,
    "blind": True,
    "profile": "b",
    "poi": "b",
}
#: The same for the options that change the model.
OTHER_MODELS = {
    "keep": {"keep": "a"},
    "linear": {"linear": True},
    "fix": {"fix": {"norm": 0.5}},
    "stat_only": {"stat_only": True},
    "at_nominal": {"stat_only": True, "at_nominal": True},
    "at_best_fit": {"fix": "norm", "at_best_fit": True},
    "drop_bins": {"drop_bins": "SR[0]"},
    "floor": {"floor": 90.0},
    "lumi_scale": {"blind": True, "lumi_scale": 2},
}


def checkpointed(**changed):
    own = {"name": "toys", "precision": 0.002, "toys": 200, "progress": False}
    own |= {key: changed.pop(key) for key in (*own, "seed", "checkpoint") if key in changed}
    spec = gaussian([1.0, 2.0, 0.5], {"a": [1, 0, 0], "a*a": [0, 1, 0], "b": [1, 0, 1]})
    options = {"poi": "a", "expected": False} | changed
    return pyhf_eft.interval(*inputs(spec), method=Method(**own), **options)


def test_every_setting_is_tried_below():
    arguments = {
        *inspect.signature(Method).parameters,
        *inspect.signature(pyhf_eft.interval).parameters,
        *inspect.signature(pyhf_eft.Options).parameters,
    }
    elsewhere = {"data", "model", "method", "jobs", "client", "checkpoint", "progress"}
    elsewhere |= {"options", "callback"}
    elsewhere.add("individual")  # It adds rows, each of which has its own profile.
    assert arguments - elsewhere == {*OTHER_SETTINGS, *OTHER_MODELS}


@pytest.mark.filterwarnings("ignore::pyhf_eft.EFTWarning")
def test_a_checkpoint_never_gives_the_result_of_another_model(tmp_path):
    terms = {"a": [0.1, 0.2], "a*a": [0, 0.1], "b": [0.1, 0]}
    norm = modifier("normsys", "norm", {"hi": 1.1, "lo": 0.9})
    data, model = inputs(counting([108, 95], [100.0, 100.0], terms, norm, poi="a"))
    kept = Method("asymptotic", checkpoint=tmp_path / "run.toys")
    pyhf_eft.interval(data, model, method=kept)
    for options in OTHER_MODELS.values():
        fresh = pyhf_eft.interval(data, model, method="asymptotic", **options)
        for _ in range(2):
            assert (
                pyhf_eft.interval(data, model, method=kept, **options).to_dict() == fresh.to_dict()
            )


@pytest.mark.parametrize("key", OTHER_SETTINGS)
def test_a_checkpoint_never_gives_the_result_of_other_settings(tmp_path, key):
    path, other = tmp_path / "run.toys", {key: OTHER_SETTINGS[key]}
    checkpointed(checkpoint=path)
    size = path.stat().st_size
    assert checkpointed(checkpoint=path, **other).to_dict() == checkpointed(**other).to_dict()
    assert path.stat().st_size > size


def test_work_of_another_version_is_done_again(tmp_path):
    path = tmp_path / "run.toys"
    first = checkpointed(checkpoint=path)
    path.write_text(path.read_text().replace(pyhf_eft.__version__, "0.0"))
    before = path.read_bytes()
    assert checkpointed(checkpoint=path) == first
    assert path.read_bytes().startswith(before)
    assert len(path.read_bytes().splitlines()) == 2 * len(before.splitlines()) - 1


def test_a_default_that_is_given_changes_nothing():
    assert Method("auto") == Method("auto", toys=2000, precision=0.002)
