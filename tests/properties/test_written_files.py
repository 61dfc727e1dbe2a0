"""Every command that writes a file writes one that loads; or it refuses, and writes none."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from properties.models import gaussian, histfactory

import pyhf_eft
from pyhf_eft.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyhf_eft.InputWarning")

INPUTS = {
    "workspace.json": histfactory(0),
    "gaussian.json": gaussian(0),
    "terms.json": {"units": "events", "terms": {"c": [-3, 2], "c²": 1}, "errors": {"c": [1, 1]}},
    "points.json": [{"point": {"c": c}, "yields": [9 + c, 5 + c * c]} for c in (0, 1, 2)],
    "scaling.json": {"bin_labels": ["x", "y"], "terms": [[["c"], [1, 2]], [["c", "c"], [3, 4]]]},
    "measured.json": {"bin_labels": ["y", "w"], "bf": [1, 1], "cov": [[1, 1], [1, 1]]},
    "data.json": {
        "data_central": 5,
        "statistical_error": 1,
        "systematics": [1],
        "sys_names": "CORR",
        "sys_type": "MULT",
    },
    "theory.json": {"best_sm": [4], "LO": {"Oa": [1], "Oa*Oa": [2]}},
}
EDITS = [
    "edit workspace.json",
    "edit workspace.json --keep b --split-staterror",
    "edit workspace.json --linear",
    "edit gaussian.json --keep b",
    "attach workspace.json --sample background --terms terms.json --channel SR --channel CR",
    "mark workspace.json --template background=c*c --channel CR",
]
IMPORTS = [
    "smefit data.json theory.json",
    "smefit data.json theory.json --t0 --linear",
    "eft2obs scaling.json --measurement measured.json --unmatched drop",
    "eft2obs scaling.json --measurement measured.json --unmatched sm --linear",
    "eft2obs scaling.json --workspace workspace.json --sample fakes --bins SR=y,w --unmatched sm",
]
#: Parameters of each kind and size, and names in the file that are no parameters.
NAMES = ["a", "b", "k", "lumi", "stat_SR", "fakes_CR", "shape_SR", "eft", "b*b", "signal"]


@pytest.fixture(autouse=True)
def _with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in INPUTS.items():
        Path(name).write_text(json.dumps(content))


def writes(command, output="out.json"):
    Path(output).unlink(missing_ok=True)
    result = CliRunner().invoke(main, [*shlex.split(command), "-o", output], catch_exceptions=False)
    assert (result.exit_code, Path(output).exists()) in ((0, True), (2, False)), command
    return result.exit_code == 0


def assert_usable(loaded):
    model = loaded.model()
    start, bounds = np.array(model.config.suggested_init()), model.config.suggested_bounds()
    assert np.array_equal(np.clip(start, *np.transpose(bounds)), start)
    assert model.logpdf(start, loaded.data(model)).shape == (1,)


@pytest.mark.parametrize(("seed", "command"), list(enumerate(EDITS)))
def test_edits_with_any_settings(seed, command):
    rng = np.random.default_rng(seed)
    settings = [""]
    for name in NAMES:
        low, value, high = rng.integers(-1, 2), rng.choice([1, 0.5, 20]), rng.choice([3, np.inf])
        choices = [f"--fix {name}={value}", f"--bounds {name}={low}:{high}", f"--poi {name}"]
        settings.append(" ".join(rng.choice(choices, rng.integers(1, 3), replace=False)))
    written = []
    for extra in settings:
        if writes(f"{command} {extra}"):
            written.append(extra)
            loaded = pyhf_eft.load("out.json")
            assert_usable(loaded)
            assert writes(f"{command} {extra} --as-patch", "patch.json")
            assert pyhf_eft.load(command.split()[1], patches=["patch.json"]) == loaded
    assert written[0] == ""
    assert 1 < len(written) < len(settings)


@pytest.mark.parametrize("arguments", IMPORTS)
def test_imports(arguments):
    assert writes(f"import {arguments}", "out.json.gz")
    assert_usable(pyhf_eft.load("out.json.gz"))


@pytest.mark.parametrize("output", ["derived.json", "derived.yaml", "derived.csv"])
@pytest.mark.parametrize("units", ["events", "relative"])
def test_derived_terms_attach(units, output):
    assert writes(f"derive points.json --units {units}", output)
    assert writes(
        f"attach workspace.json --sample fakes --channel SR --terms {output} --units {units}"
    )
    assert_usable(pyhf_eft.load("out.json"))
