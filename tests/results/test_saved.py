import dataclasses
import json
import math

import numpy as np
import pytest
from released.documents import leaves
from support import EXAMPLES, ROOT, counting, every_result, gaussian, inputs

import pyhf_eft
from pyhf_eft import load_result
from pyhf_eft.results.saved import gathered

RELEASED = sorted((ROOT / "tests/released").glob("*/*.result.json"))
UNSAVED = dict.fromkeys(("test", "asimov"), {"q_distribution": None, "tail": None})  # noqa: RUF024


def content(result):
    """Every saved field as text, in which NaN equals itself."""
    fields = dataclasses.asdict(
        dataclasses.replace(result, remarks=(), **UNSAVED.get(result._type, {}))
    )
    return repr(fields), result.remarks


def test_every_result_comes_back_whole():
    edge = inputs(counting([9, 1], [9.0, 2.0], {"c": [0.1, 1.0]}))
    flat = inputs(gaussian([1.0], {"c": 0.0}))
    outside = pyhf_eft.test_point(*edge, {"c": -2.0})
    assert outside.q == math.inf
    more = outside, pyhf_eft.interval(*edge), pyhf_eft.limit(*flat), pyhf_eft.asimov(*flat)
    for result in gathered([*every_result().values(), *more]):
        loaded = load_result(json.loads(result.to_json()))
        assert (type(loaded), content(loaded)) == (type(result), content(result))
        assert (repr(loaded), loaded.to_dict()) == (repr(result), result.to_dict())


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.name}")
@pytest.mark.filterwarnings("ignore:.*but none for 'chw'")
def test_the_released_files_load_plot_and_export(path, tmp_path):
    old = json.loads(path.read_text())
    old = old["results"][0] if "interval" in path.name else old
    new = gathered(path)[0].to_dict()
    assert leaves(old, free={"versions"}).items() <= leaves(new, free={"versions"}).items()
    labels = ROOT / "tests/released/8d1ef8f/labels.yaml"
    pyhf_eft.export.latex(path, tmp_path / "a.tex", labels=labels)
    pyhf_eft.export.csv(path, tmp_path / "a.csv")
    pytest.importorskip("matplotlib")
    pyhf_eft.plot.save(path, tmp_path / "a.svg")
    assert all(file.stat().st_size > 100 for file in tmp_path.iterdir())


@pytest.mark.parametrize("method", ["asymptotic", "toys"])
@pytest.mark.parametrize("point", [{"a": 0.5}, {"a": 0.5, "b": 0.2}])
def test_the_saved_tail_is_the_distribution(point, method):
    terms = {"a": [1, 0, 0], "a*a": [0, 1, 0], "b": [0, 1, 1], "a*b": [1, 0, 1]}
    result = pyhf_eft.test_point(*inputs(gaussian([1, 0, 1], terms)), point, method=method)
    tail = load_result(result.to_dict()).tail
    exact = result.q_distribution.sf(tail.q[5::10])
    assert tail.pvalue[5::10] == pytest.approx(exact, abs=2 / np.sqrt(tail.draws or 200_000))


def test_the_example_is_what_the_command_gives():
    (_, saved), made = load_result(EXAMPLES / "saved/cW.json"), inputs(EXAMPLES / "diboson.json")
    fresh = pyhf_eft.interval(*made, poi="cW", expected=False)
    assert np.ravel(saved.intervals) == pytest.approx(np.ravel(fresh.intervals), abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "format version 3.*upgrade"),
        ({"result_type": "other"}, "no result"),
        ({"cl": "0.95"}, "invalid value.* at .cl"),
        ({"intervals": [[1, 2, 3]]}, r"at .intervals\[0\]"),
        ({"sm": {}}, "missing at .sm.q"),
    ],
)
def test_damaged_results_are_refused(change, message):
    with pytest.raises(pyhf_eft.InputError, match=message):
        load_result(every_result()["interval"].to_dict() | change)


@pytest.mark.parametrize("name", ["diboson.json", "stock.patch.json", "terms.yaml", "absent"])
def test_other_files_are_refused(name):
    with pytest.raises(pyhf_eft.InputError, match=f"{name}: (this is no|not valid|cannot read)"):
        load_result(EXAMPLES / name)
