"""Datacards against the results of Combine 10.6, and joined cards against combineCards.py."""

import json
import shutil

import numpy as np
import pytest
from datacards import write_histograms
from support import ROOT, inputs, shared

import pyhf_eft
from pyhf_eft import InputError
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.importers import combine

pytest.importorskip("uproot")
pytestmark = pytest.mark.filterwarnings("ignore::pyhf_eft.EFTWarning")

CARDS = ROOT / "tests/faults/cards"
HEADER = "bin SR\nobservation 110\nbin SR SR\nprocess sig bkg\nprocess 0 1\nrate 10 100\n"
#: The cards on which Combine misses a conditional minimum, so that its q is too high there.
LOWER_MINIMA = {1, 3, 7, 8, 15, 16, 39, 41, 44, 74, 78}


def scan(workspace, values, poi="r"):
    profile = Profile(set_up(*inputs(workspace), [poi]))
    for _ in range(2):  # A conditional fit can lead to a lower global one.
        found = [profile.q(np.array([float(value)])) for value in values]
    return np.array(found)


def wilks(workspace, **options):
    result = pyhf_eft.interval(*inputs(workspace), method="wilks", expected=False, **options)
    return result.intervals[0]


def asymptotic_limit(workspace):
    return pyhf_eft.limit(*inputs(workspace), test_stat="qtilde", method="wilks")


@pytest.mark.parametrize("number", range(80))
def test_random_cards(number):
    folder = shared(f"reference/combine/{number:03}")
    theirs, workspace = (
        json.loads((folder / "combine.json").read_text()),
        combine(folder / "card.txt"),
    )
    excess = scan(workspace, theirs["r"]) - theirs["twice_delta_nll"]
    # On one card Combine misses the global minimum, which lowers its whole scan.
    excess -= 1.156 * (number == 39)
    assert excess.max() == pytest.approx(0, abs=0.02)
    assert (excess.min() < -0.02) == (number in LOWER_MINIMA)
    if number not in LOWER_MINIMA and "autoMCStats" not in (folder / "card.txt").read_text():
        ours = asymptotic_limit(workspace)
        assert [ours.expected[2].upper, ours.observed.upper] == pytest.approx(
            theirs["limits"][2::3], rel=0.01
        )


@pytest.mark.parametrize(
    ("poi", "expected"),
    [("cwww", (-1.926, 2.064)), ("cw", (-4.004, 1.193)), ("cb", (-107.0, 161.0))],
)
def test_the_wz_card(poi, expected):
    folder = shared("data/cards/wz")
    workspace = combine(folder / "card.txt", scaling=folder / "scaling.json")
    assert wilks(workspace, poi=poi) == pytest.approx(expected, abs=0.002 * np.ptp(expected))


def test_the_ww_card():
    found = scan(combine(shared("data/cards/ww/datacard.txt")), np.linspace(-0.2, 0.2, 9), "cW")
    expected = [20.432, 11.128, 4.823, 1.247, 0.008, 0.809, 3.434, 7.679, 13.200]
    assert found == pytest.approx(expected, abs=0.005)


def test_a_scan_that_needs_large_pulls():
    folder = shared("data/cards/scans/multi-bin-sys-histosys-corr")
    theirs = json.loads((folder / "obs_combine.json").read_text())
    found = scan(combine(next(folder.glob("*.txt"))), theirs["r"])
    assert found == pytest.approx(theirs["nll"], abs=0.02)


def test_small_cards():
    assert wilks(combine(CARDS / "shape_bound.txt")) == pytest.approx((0.894, 6.361), abs=0.01)
    twice = combine(CARDS / "shape_twice.txt")
    assert wilks(twice, cl=0.6827) == pytest.approx((0, 2.66), abs=0.01)
    assert scan(twice, [1.192]) == pytest.approx(0, abs=1e-4)
    mapped = combine(CARDS / "unmapped_signal.txt", signals={"ggH": "r_ggH"})
    assert wilks(mapped, cl=0.68) == pytest.approx((0.467, 1.563), abs=0.002)
    frozen = combine(CARDS / "gmm_frozen.txt")
    assert asymptotic_limit(frozen).observed.upper == pytest.approx(2.92, abs=0.005)


def yields(workspace, **values):
    model = workspace.model()
    pars = model.config.suggested_init()
    for name, value in values.items():
        pars[model.config.par_slice(name).start] = value
    return np.asarray(model.expected_data(pars, include_auxdata=False))


def test_each_energy_has_its_own_basis_of_higgs_pair_templates():
    workspace = combine(CARDS / "hh_run2_run3.txt")
    assert yields(workspace, dkl=0, dCV=0, dC2V=0) == pytest.approx([11, 11, 11])


@pytest.mark.parametrize(
    ("name", "other", "line"),
    [
        ("extarg", "other_k", 7),
        ("lnn", "other_shape", 8),
        ("one_bin", "other", 8),
        ("order", "other", 8),
        ("shapes", "other_shape", 2),
        ("twice", "other", 7),
    ],
)
def test_cards_that_the_script_would_change_are_refused(name, other, line):
    with pytest.raises(InputError, match=rf"line {line}\b") as caught:
        combine([CARDS / f"join_{name}.txt", CARDS / f"{other}.txt"])
    assert f"join_{name}.txt" in str(caught.value)
    assert combine(CARDS / f"join_{name}.combineCards.txt").channels == ["ch1", "ch2"]


@pytest.mark.parametrize(
    ("first", "second", "agrees"),
    [
        ("nuisance edit rename a b", "nuisance edit rename a b", True),
        ("nuisance edit drop * * a", "", True),
        ("nuisance edit freeze a", "", True),
        ("nuisance edit rename a b", "", False),
        ("nuisance edit freeze a.*", "ab lnN 1.1 -", False),
        ("k rateParam SR bkg 1\nnuisance edit freeze k", "k rateParam SR bkg 2", False),
        ("k extArg 1\nf rateParam SR bkg @0 k", "k extArg 1\nf rateParam SR bkg 2*@0 k", False),
    ],
)
def test_edits_and_definitions_of_joined_cards(tmp_path, first, second, agrees):
    cards = [tmp_path / "one.txt", tmp_path / "two.txt"]
    for path, lines in zip(cards, (first, second), strict=True):
        path.write_text(f"{HEADER}a lnN - 1.3\n{lines}")
    if agrees:
        assert yields(combine(cards)) == pytest.approx([110, 110])
    else:
        with pytest.raises(InputError, match=r"\.txt: line [0-9]: "):
            combine(cards)


@pytest.mark.parametrize("kind", ["shape", "shapeN"])
def test_a_shape_that_acts_twice_is_like_two_with_one_pull(tmp_path, kind):
    templates = {"xUp": [66, 39], "xDown": [57, 42], "yUp": [55, 41], "yDown": [61, 44]}
    histograms = {"data_obs": [70, 40], "sig": [7, 3], "bkg": [60, 40]}
    write_histograms(
        tmp_path / "h.root", histograms | {f"bkg_{k}": v for k, v in templates.items()}
    )
    text = f"shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC\n{HEADER}x {kind} - 1\ny {kind}1 - 1\n"
    text += "z lnN - 1.1\n"
    (tmp_path / "two.txt").write_text(text)
    (tmp_path / "one.txt").write_text(f"{text}nuisance edit rename y x\nnuisance edit rename z x")
    one, two = combine(tmp_path / "one.txt"), combine(tmp_path / "two.txt")
    for pull in (-1.5, -0.3, 0.6):
        assert yields(one, x=pull) == pytest.approx(yields(two, x=pull, y=pull, z=pull))


def test_a_root_file_in_a_folder_above_the_card(tmp_path):
    (tmp_path / "cards/2018").mkdir(parents=True)
    shutil.copy(CARDS / "shape.root", tmp_path)
    moved = combine(shutil.copy(CARDS / "shape_bound.txt", tmp_path / "cards/2018"))
    assert moved["channels"] == combine(CARDS / "shape_bound.txt")["channels"]


def test_constants_and_names_that_start_with_a_digit(tmp_path):
    def read(lines, **options):
        (tmp_path / "card.txt").write_text(HEADER + lines)
        return combine(tmp_path / "card.txt", **options)

    constant = "k extArg 0.9 [const]\nf rateParam SR bkg @0 k\n"
    for workspace in (read(f"{constant}nuisance edit freeze k"), read(constant, freeze="k")):
        assert yields(workspace) == pytest.approx([100])
    assert read(f"{constant}k param 1.1 0.1") == read("k rateParam SR bkg 1\nk param 1.1 0.1")
    assert yields(read(f"{constant}k extArg 0.8 [const]")) == pytest.approx([90])
    line = "2017_lumi lnN - 1.1\n"
    frozen = read(f"{line}nuisance edit freeze theta2017_lumi")
    assert frozen.model().config.param_set("theta2017_lumi").suggested_fixed == [True]
    assert (
        frozen
        == read(line, freeze="2017_lumi")
        == read(f"{line}g group = theta2017_lumi", freeze="g")
    )
