"""Programs written against a release keep working, and the files that it wrote keep opening."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from released import record

import pyhf_eft

RELEASE = record.HERE / "0.1.0"
#: Where the product may choose other points or words. Their keys are still compared.
FREE = {"versions", "warnings", "scan", "sigma_c2_scan", "outline", "holes"}


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))


def stored(name):
    return json.loads((RELEASE / name).read_text(encoding="utf-8"))


def keys(value, path=""):
    """The nested keys of a document, whatever the length of its lists."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {path}.union(*(keys(item, f"{path}/{key}") for key, item in value.items()))
    return {path}


def leaves(value, path=""):
    """Each value of a document, and the length of each list, by its place."""
    if isinstance(value, list):
        found, items = {f"{path}/length": len(value)}, enumerate(value)
    elif isinstance(value, dict):
        found, items = {}, ((key, item) for key, item in value.items() if key not in FREE)
    else:
        return {path: value}
    for key, item in items:
        found.update(leaves(item, f"{path}/{key}"))
    return found


def assert_contains(new, old, **tolerance):
    assert keys(old) - keys(new) == set()
    after = leaves(new)
    for place, value in leaves(old).items():
        expected = pytest.approx(value, **tolerance) if isinstance(value, float) else value
        assert after.get(place, "absent") == expected, place


def test_public_names_and_result_fields():
    assert stored("python.json").keys() - record.python_interface().keys() == set()


def test_arguments_keep_their_order_kind_and_default():
    today = record.python_interface()
    for name, old in stored("python.json").items():
        if old is None:
            continue
        new = today[name]
        assert set(old) <= set(new), name
        by_position = [argument for argument in old if "POSITIONAL" in argument]
        assert new[: len(by_position)] == by_position, name
        added = set(new) - set(old)
        assert not [a for a in added if a.endswith(" required") and " VAR_" not in a], name


def test_flags():
    assert set((RELEASE / "flags.txt").read_text().splitlines()) - set(record.flags()) == set()


@pytest.mark.parametrize("name", ["workspace.json", "gaussian.json"])
def test_files_open_whole(name):
    loaded = pyhf_eft.load(name)
    assert dict(loaded) == stored(name)
    pyhf_eft.save(loaded, "again.json")
    assert Path("again.json").read_text() == Path(name).read_text()


def test_the_patch_makes_the_workspace():
    assert dict(pyhf_eft.load("stock.json", patches=["patch.json"])) == stored("workspace.json")


@pytest.mark.parametrize("name", record.WRITTEN)
def test_commands_write_what_they_wrote(name):
    """``attach`` reads the stored terms file here."""
    assert_contains(json.loads(record.run(record.WRITTEN[name])), stored(name), rel=1e-9)


@pytest.mark.parametrize("name", record.RESULTS)
def test_results_keep_their_keys_and_numbers_and_checkpoints_resume(name):
    result = json.loads(record.run(f"{record.RESULTS[name]} --json"))
    # The ends of a set are located to about 1e-4 of its width.
    old = stored(f"{name}.result.json")
    for before, after in zip(old.get("results", []), result.get("results", []), strict=True):
        if np.any(before.get("errors", 0.0)):  # sampled ends are known only to their stated error
            assert np.all(
                np.abs(np.subtract(after["intervals"], before["intervals"])) < before["errors"]
            )
            after.update(intervals=before["intervals"], errors=before["errors"])
    assert_contains(result, old, rel=1e-3, abs=1e-4)
    for checkpoint in RELEASE.glob("*.toys"):
        assert Path(checkpoint.name).read_bytes() == checkpoint.read_bytes()
