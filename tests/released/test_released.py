"""Programs written against a release keep working, and the files that it wrote keep opening."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from released import record
from released.documents import keys, leaves

import pyhf_eft

RELEASES = sorted(path.parent for path in record.HERE.glob("*/commands.json"))
#: Where the product may choose other points or words. Their keys are still compared.
FREE = {"versions", "warnings", "scan", "sigma_c2_scan", "outline", "holes"}
FREE |= {"expected_scan", "searches", "tail"}
FREE |= {"method_reason", "notes", "remarks"}
#: The steps of docs/changelog.md that keep the meaning of a command of an earlier release, each
#: with a pattern of the commands that need it.
UPGRADES = {
    r"^(interval|test|limit|region|fit|impacts) (?!.*--method)": "--method asymptotic",
    r"--stat-only(?!.*--at-best-fit)": "--at-nominal",
    r"^import smefit": "--no-t0",
}
#: The defaults that the changelog lists as changed.
NEW_DEFAULTS = {"'asymptotic'": "'auto'", '"asymptotic"': '"auto"'}


def upgraded(command):
    return " ".join([command, *(step for old, step in UPGRADES.items() if re.search(old, command))])


def with_new_defaults(text):
    for old, new in NEW_DEFAULTS.items():
        text = text.replace(old, new)
    return text


def commands(kind):
    """Each release with the name and the command of each of its "written" files or "results"."""
    return [
        pytest.param(folder, name, upgraded(command), id=f"{folder.name}-{name}")
        for folder in RELEASES
        for name, command in json.loads((folder / "commands.json").read_text())[kind].items()
    ]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(autouse=True)
def _in_a_copy(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "release"))


def stored(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def assert_contains(new, old, **tolerance):
    assert {key for key in keys(old) - keys(new) if not key.endswith("warnings[]")} == set()
    after = leaves(new, FREE)
    for place, value in leaves(old, FREE).items():
        expected = pytest.approx(value, **tolerance) if isinstance(value, float) else value
        assert after.get(place, "absent") == expected, place


def test_public_names_and_result_fields():
    assert stored("python.json").keys() - record.python_interface().keys() == set()


def test_arguments_keep_their_order_kind_and_default():
    today = record.python_interface()
    for name, old in stored("python.json").items():
        if old is None:
            continue
        new, old = today[name], list(map(with_new_defaults, old))
        if any(one.startswith("options VAR_KEYWORD") for one in new):
            new = [*new, *today["pyhf_eft.Options"]]
        assert set(old) <= set(new), name
        by_position = [argument for argument in old if "POSITIONAL" in argument]
        assert new[: len(by_position)] == by_position, name
        added = set(new) - set(old)
        assert not [a for a in added if a.endswith(" required") and " VAR_" not in a], name


def test_flags():
    today = set(record.flags())
    # A command that takes any number of arguments takes one too.
    today |= {flag.replace("nargs=-1", "nargs=1") for flag in today}
    assert set(with_new_defaults(Path("flags.txt").read_text()).splitlines()) - today == set()


def test_workspaces_and_measurements_open_whole():
    for name in stored("commands.json")["written"].keys() - {"terms.json", "patch.json"}:
        loaded = pyhf_eft.load(name)
        assert dict(loaded) == stored(name)
        pyhf_eft.save(loaded, "again.json")
        # The same keys in the same order, with the same numbers. Line breaks may differ.
        assert json.dumps(stored("again.json")) == json.dumps(stored(name))


def test_the_patch_makes_the_workspace():
    assert dict(pyhf_eft.load("stock.json", patches=["patch.json"])) == stored("workspace.json")


@pytest.mark.parametrize(("release", "name", "command"), commands("written"))
def test_commands_write_what_they_wrote(name, command):
    """``attach`` reads the stored terms file here."""
    if "import combine card.txt" in command:
        pytest.importorskip("uproot")
    new, old = json.loads(record.run(command)), stored(name)
    if command.startswith("import combine"):
        # A range may be wider or lifted, since a result could end at it.
        ours, theirs = (w["measurements"][0]["config"].pop("parameters") for w in (new, old))
        before = {one["name"]: one for one in theirs}
        for one in ours:
            (low, high), (old_low, old_high) = (
                each.pop("bounds", [[-1e30, 1e30]])[0] for each in (one, before[one["name"]])
            )
            assert low <= old_low < old_high <= high
            assert one == before.pop(one["name"])
        assert all(one.keys() == {"name", "bounds"} for one in before.values())
    assert_contains(new, old, rel=1e-9)


@pytest.mark.parametrize(("release", "name", "command"), commands("results"))
def test_results_keep_their_keys_and_numbers_and_checkpoints_stay_whole(release, name, command):
    result = json.loads(record.run(f"{command} --json"))
    # The ends of a set are located to about 1e-4 of its width.
    old = stored(f"{name}.result.json")
    for before, after in zip(old.get("results", []), result.get("results", []), strict=True):
        if np.any(before.get("errors", 0.0)):  # sampled ends are known only to their stated error
            assert np.all(
                np.abs(np.subtract(after["intervals"], before["intervals"])) < before["errors"]
            )
            after.update(intervals=before["intervals"], errors=before["errors"])
    if old.get("method") == "auto" and old.get("pvalue_error"):  # it may choose other toys
        error = np.hypot(old["pvalue_error"], result["pvalue_error"])
        for key in ("pvalue", "clb", "cls"):
            assert abs(result[key] - old[key]) < 3 * error
        result.update({key: old[key] for key in ("pvalue", "pvalue_error", "clb", "cls")})
    if "test_stat" in old and old["expected"]:  # The band's lowest lines are now quantiles of CLs.
        for after, before in zip(result["expected"][:2], old["expected"], strict=False):
            assert after == pytest.approx(before, rel=0.03)
            after.update(before)
    assert_contains(result, old, rel=1e-3, abs=1e-4)
    for checkpoint in release.glob("*.toys"):
        assert Path(checkpoint.name).read_bytes().startswith(checkpoint.read_bytes())
