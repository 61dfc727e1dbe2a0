"""Sets against a number, limits on Λ, and the frame of a figure."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from support import counting, gaussian, inputs

import pyhf_eft
from pyhf_eft import plot

pyplot = pytest.importorskip("matplotlib.pyplot")

Z = 1.959964


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def sets(**options):
    """The set of a is 1 ± Z, that of b is (−2 ± Z) / 100, and z has no effect."""
    terms = {"a": [1, 0], "b": [0, 100], "z": [0, 0]}
    with pytest.warns(pyhf_eft.EFTWarning):
        return pyhf_eft.interval(*inputs(gaussian([1, -2], terms)), poi=list(terms), **options)


def test_the_reach_is_from_the_outermost_end_and_the_dimension(tmp_path):
    labels = {"b": {"dimension": 8}}
    couplings = np.array([0.01, 1, (4 * math.pi) ** 2])
    wanted = [*(couplings / (1 + Z)) ** (1 / 2), *(100 * couplings / (2 + Z)) ** (1 / 4)]
    ax = plot.reach(sets(), labels=labels)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(wanted, rel=1e-4)
    assert "no limit" in [text.get_text() for text in ax.texts]
    pyhf_eft.export.csv(sets(), tmp_path / "a.csv", labels=labels, reach=True)
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["coupling"]]
    assert [float(row["observed_limit"]) for row in rows[:6]] == pytest.approx(wanted, rel=1e-4)


def test_sets_are_drawn_at_the_numbers_in_their_names():
    data, model = inputs(counting([100], [100.0], {"c": [1.0]}))
    results = [
        pyhf_eft.interval(data, model, blind=True, lumi_scale=x, name=f"{140 * x} /fb")
        for x in (100, 1, 10)
    ]
    ax = plot.against(results, title="luminosity")
    bars = np.array([np.ravel(one.get_data()) for one in ax.lines if "CL" in one.get_label()])
    assert list(bars[:, 0]) == [140, 1400, 14000]
    assert bars[:, 3] - bars[:, 2] == pytest.approx(2 * Z / np.sqrt([1e2, 1e3, 1e4]), rel=0.01)
    for name, message in ((None, "has no name"), ("ee", "is no number"), ("3 /ab", "one unit")):
        with pytest.raises(pyhf_eft.InputError, match=message):
            plot.against([*results, replace(results[0], name=name)])


@pytest.mark.parametrize("experiment", ["ATLAS", "CMS", "Belle II"])
def test_the_header_and_the_ranges(tmp_path, experiment):
    pytest.importorskip("mplhep")
    frame = {"status": "Preliminary", "lumi": 138, "energy": 13.6, "xlim": (-70, 90)}
    before = dict(pyplot.rcParams)
    plot.save(sets()[0], tmp_path / "a.svg", experiment=experiment, **frame)
    text = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert all(part in text for part in (experiment, "Preliminary", "138", "13.6", "80"))
    assert dict(pyplot.rcParams) == before


def test_the_fit_is_drawn_with_the_edges_of_its_bins_and_the_ends_of_the_set():
    result = pyhf_eft.fit(*inputs(counting([110, 60], [100.0, 50.0], {"c": [0.1, 0.3]})))
    labels = {"SR": {"label": "$p_T$", "unit": "GeV", "edges": [0, 50, 200]}}
    ax = plot.fit(result, labels=labels)
    assert ax.get_xlabel() == "$p_T$ [GeV]"
    steps = [one.get_data() for one in ax.patches if "CL" in one.get_label()]
    assert [list(one.edges) for one in steps] == [[0, 50, 200]] * 2
    ends = [end.value for end in result.at_ends]
    assert [one.values[1] for one in steps] == pytest.approx(50 * (1 + 0.3 * np.array(ends)))
    with pytest.raises(pyhf_eft.InputError, match="edges"):
        plot.fit(result, labels={"SR": {"edges": [0, 50]}})
