"""Record a release: its interface, and files that it writes.

Run it in a checkout of the release: ``python tests/released/record.py``. The files go into a
folder named after the commit, with the commands that wrote them, and are never edited afterwards.
"""

import dataclasses
import inspect
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
from click.testing import CliRunner

import pyhf_eft
from pyhf_eft.cli import main

HERE = Path(__file__).resolve().parent

#: What the release is given. Copies stay beside what it wrote.
EXAMPLES = ("stock.json", "benchmarks.yaml", "labels.yaml", "combine", "hepdata", "smefit", "stxs")
SCALING = {
    "bin_labels": ["low", "mid", "high"],
    "terms": [
        [["a"], [0.02, -0.05, 0.1]],
        [["a", "a"], [0.01, 0.05, 0.2]],
        [["b"], [0.1, 0.08, -0.04]],
    ],
}
MEASURED = {
    "bin_labels": ["low", "mid", "high"],
    "bf": [103, 48.5, 22],
    "sm": [100, 50, 20],
    "cov": [[25, 4.5, 1], [4.5, 9, 1.2], [1, 1.2, 4]],
}

_ATTACH = "attach stock.json --sample WW --terms terms.json --fix mu=1 --bounds cW=-3:inf"
_KEEP = "--jobs 1 --seed 3 --checkpoint"
_TOYS = f"--toys 50 {_KEEP}"
_ROUGH = f"--precision 0.02 {_KEEP}"

#: Each file, and the command that writes it.
WRITTEN = {
    "terms.json": "derive benchmarks.yaml",
    "workspace.json": _ATTACH,
    "patch.json": f"{_ATTACH} --as-patch",
    "stat_only.json": "edit workspace.json --stat-only",
    "gaussian.json": "import eft2obs scaling.json --measurement measured.json",
    "counting_card.json": "import combine combine/card.txt",
    "template_card.json": "import combine card.txt",
    "hepdata.json": (
        "import hepdata hepdata/table.yaml --prediction hepdata/prediction.yaml --correlated sys"
    ),
    "smefit.json": "import smefit smefit/made_up.yaml smefit/made_up.json",
    "ratios.json": (
        "import stxs stxs/prod.json stxs/decay.json --measurement stxs/hgg.json --decay gamgam"
    ),
}
#: Each result, and the command that prints it under ``--json``.
RESULTS = {
    "interval": "interval workspace.json",
    "interval_patched": "interval stock.json -p patch.json --no-expected --method wilks",
    "interval_gaussian": "interval gaussian.json --poi b --profile a --no-expected",
    "interval_counting_card": "interval counting_card.json --method auto --stat-only",
    "interval_template_card": "interval template_card.json --method wilks --no-expected",
    "interval_ratios": "interval ratios.json --method wilks --no-expected",
    "test": "test gaussian.json --at a=0.5",
    "limit": "limit gaussian.json --poi a",
    "limit_counting_card": "limit counting_card.json",
    "asimov": "asimov workspace.json --at cW=0.1",
    "region": "region gaussian.json --method wilks --expected",
    "inspect": "inspect gaussian.json",
    "eigenbasis": "eigenbasis gaussian.json",
    "fit": "fit template_card.json",
    "test_toys": f"test workspace.json --at cW=0.3 --method toys {_TOYS} test_toys.toys",
    "test_auto": f"test template_card.json --at r=1.5 --method auto {_TOYS} test_auto.toys",
    "test_sampled": f"test gaussian.json --at b=1 --profile a {_ROUGH} test_sampled.toys",
    "coverage": f"coverage workspace.json --at cW=0.2 {_TOYS} coverage.toys",
    "interval_each": f"interval gaussian.json --no-expected {_KEEP} interval_each.toys",
    "impacts": f"impacts counting_card.json {_KEEP} impacts.toys",
    "limit_auto": f"limit counting_card.json --no-expected --method auto {_TOYS} limit_auto.toys",
    "interval_at_best_fit": "interval workspace.json --stat-only --at-best-fit --method asymptotic",
    "region_sampled": f"region gaussian.json {_ROUGH} region_sampled.toys",
}


def run(command):
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def arguments(function):
    """Each argument as its name, kind and default."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def _members(cls):
    """The public names that this package's own classes give to ``cls``."""
    owners = [base for base in cls.__mro__ if base.__module__.startswith("pyhf_eft")]
    return sorted({name for base in owners for name in vars(base) if not name.startswith("_")})


def python_interface():
    """Each public name and member, with its arguments if it can be called."""
    found = {}
    modules = [pyhf_eft.build, pyhf_eft.distributions, pyhf_eft.importers, pyhf_eft.plot]
    for module in [pyhf_eft, pyhf_eft.export, *modules]:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if inspect.isfunction(value) else None
            if not inspect.isclass(value) or issubclass(value, Exception):
                continue
            if not hasattr(value, "to_dict"):  # results are read, not constructed
                found[path] = arguments(value)
            if dataclasses.is_dataclass(value):
                fields = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
                found.update(dict.fromkeys(f"{path}.{field}" for field in fields))
            for member in _members(value):
                item = getattr(value, member)
                found[f"{path}.{member}"] = arguments(item) if inspect.isroutine(item) else None
    return found


def flags(command=main, path="pyhf-eft"):
    """Each command's flags, with what they take, their choices and their defaults."""
    found = []
    for parameter in command.params:
        info = parameter.to_info_dict()
        if isinstance(parameter, click.Argument):
            found.append(f"{path}: arguments, nargs={info['nargs']}")
            continue
        for flag in info["opts"] + info["secondary_opts"]:
            found.append(f"{path} {flag}: {'switch' if info['is_flag'] else 'takes a value'}")
            found += [f"{path} {flag} {choice}" for choice in info["type"].get("choices", ())]
            if info["multiple"]:
                found.append(f"{path} {flag}: repeatable")
            if not info["required"]:
                found.append(f"{path} {flag}: optional")
            if info["default"]:
                found.append(f"{path} {flag}: default {json.dumps(info['default'])}")
    for name, child in getattr(command, "commands", {}).items():
        found += flags(child, f"{path} {name}")
    return found


def _write_lines(name, mapping):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in mapping.items())
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record():
    sys.path.insert(0, str(HERE.parent))
    from datacards import Analysis

    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], cwd=HERE, text=True)
    folder = HERE / commit.strip()
    folder.mkdir()
    os.chdir(folder)
    for name in EXAMPLES:
        source = HERE.parents[1] / "workspaces" / name
        (shutil.copytree if source.is_dir() else shutil.copy)(source, name)
    # A card with templates and every kind of line, which needs all of Combine's modifiers.
    Analysis(0, mc=(10, 1, 1)).write(folder)
    _write_lines("scaling.json", SCALING)
    _write_lines("measured.json", MEASURED)
    _write_lines("python.json", python_interface())
    Path("flags.txt").write_text("\n".join(flags()) + "\n")
    commands = {"written": WRITTEN, "results": RESULTS}
    Path("commands.json").write_text(json.dumps(commands, indent=1) + "\n")
    for name, command in WRITTEN.items():
        run(f"{command} -o {name}")
    for name, command in RESULTS.items():
        _write_lines(f"{name}.result.json", json.loads(run(f"{command} --json")))


if __name__ == "__main__":
    record()
