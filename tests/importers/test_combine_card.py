"""Reading datacards: as people save them, and with one message for a bad one."""

import gzip
import json
import re
import sys
import warnings

import numpy as np
import pytest
import support
from click.testing import CliRunner
from datacards import Analysis, write_histograms
from support import notes

import pyhf_eft
from pyhf_eft import InputError, InputWarning
from pyhf_eft.cli import main
from pyhf_eft.importers import combine
from pyhf_eft.importers.combine_card.histograms import shapes, th1
from pyhf_eft.importers.combine_card.text import header, lines
from pyhf_eft.importers.combine_card.text.parser import read_card

COUNTING = """imax 2
jmax 1
kmax *
bin a b
observation 5 7
bin a a b b
process sig bkg sig bkg
process 0 1 0 1
rate 1.5 4 2.5 6
lumi lnN 1.02 - 1.02 -
"""
TEMPLATES = """shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC
bin a
observation 12
bin a a
process sig bkg
process 0 1
rate 3 -1
"""
HISTOGRAMS = {
    "data_obs": [5, 7],
    "sig": [1, 2],
    "bkg": [4, 6],
    "bkg_jesUp": [5, 6],
    "bkg_jesDown": [3, 6],
    "bkg_pdfUp": [5, 6],
    "bkg_pdfDown": [3, 6],
    "bkg_halfUp": [5, 6],
    "bkg_longUp": [1, 2, 3],
    "bkg_longDown": [1, 2, 3],
    "bkg_voidUp": [5, 6],
    "bkg_voidDown": [0, 0],
    "sig125.5": [2, 1],
    "long": [1, 1, 1],
    "empty": [0, 0],
    "dip": [-1, 11],
    "minus": [1, -2],
    "nan": [1, np.nan],
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "card.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        return combine(tmp_path / "card.txt", **options)

    return read


@pytest.fixture(scope="module")
def root_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("shapes") / "h.root"
    write_histograms(path, HISTOGRAMS)
    with pytest.importorskip("uproot").update(path) as file:
        file["plane"] = np.histogram2d([1], [1])
    return path.read_bytes()


@pytest.fixture
def _with_histograms(tmp_path, root_file):
    (tmp_path / "h.root").write_bytes(root_file)


def settings(workspace):
    return {p["name"]: p for p in workspace["measurements"][0]["config"]["parameters"]}


def modifiers(workspace, index):
    return {(m["name"], m["type"]) for m in workspace["channels"][0]["samples"][index]["modifiers"]}


def random_card(rng):
    """The words of each line of a counting card, and its rates and lnN entries by column."""
    channels = [f"ch{i}" for i in range(rng.integers(1, 4))]
    columns = [(c, p) for c in channels for p in range(3) if p < 2 or rng.random() < 0.5]
    columns = [columns[i] for i in rng.permutation(len(columns))]
    rates = rng.uniform(1, 50, len(columns)).round(2)
    kappas = rng.uniform(0.5, 1.6, (rng.integers(1, 4), len(columns), 2)).round(2)
    kappas[:, 1:][rng.random(kappas[:, 1:].shape[:2]) < 0.3] = 1.0
    rows = [
        ["imax", str(len(channels))],
        ["jmax", str(max(p for _, p in columns))],
        ["kmax", str(len(kappas))],
        ["bin", *channels],
        ["observation", *map(str, rng.integers(0, 90, len(channels)))],
        ["bin", *(c for c, _ in columns)],
        ["process", *(f"pé{p}" for _, p in columns)],
        ["process", *(str(p or -1) for _, p in columns)],
        ["rate", *map(str, rates)],
    ]
    for i, row in enumerate(kappas):
        rows.append([f"n{i}", "lnN", *("-" if d == u == 1 else f"{d}/{u}" for d, u in row)])
    return rows, columns, rates, kappas


def plain(rows):
    return "".join(" ".join(row) + "\n" for row in rows)


def as_saved(rows, rng):
    """The same card as another person or editor would leave it."""

    def pick(*options):
        return options[rng.integers(len(options))]

    def respelt(word):
        if word == "-":
            return pick("-", "--", "0", "0.0", "–", "−")
        if re.fullmatch(r"-?[\d.]+", word):
            return pick(word, f"{float(word):+.6e}", f"{float(word):.4f}", word.replace("-", "−"))
        return pick(word, word.replace("é", "e\u0301"))

    rows = list(rows)
    if rng.random() < 0.5:
        rows[6:8] = rows[7], rows[6]
    text = [pick("", "Combination of a.txt  b.txt", "# rate 1 2")]
    for index, row in enumerate(rows):
        gap = pick(" ", "\t", "    ", "\u00a0", " \t")
        end = pick("", "  ", " # 5 lnN", "#µ", " 10% of the yield" if not 3 <= index <= 8 else "")
        text.append(pick("", "  ", "\t") + gap.join(map(respelt, row)) + end)
        text += pick([], [""], ["-" * 40], ["--- next ---"], ["  # rate"])
    raw = pick("\n", "\r\n", "\r").join(text).encode(pick("utf-8", "utf-8-sig", "utf-16"))
    return pick(raw, gzip.compress(raw))


@pytest.mark.filterwarnings("ignore:.*change no yield")
@pytest.mark.parametrize("seed", range(25))
def test_random_cards_mean_the_same_however_they_are_saved(read, seed):
    rng = np.random.default_rng(seed)
    rows, columns, rates, kappas = random_card(rng)
    workspace = read(plain(rows))
    model, sides = workspace.model(), rng.integers(0, 2, len(kappas))
    pars = {"r": 1.7} | {f"n{i}": 2.0 * side - 1 for i, side in enumerate(sides)}
    yields = rates * np.prod([row[:, side] for row, side in zip(kappas, sides, strict=True)], 0)
    expected = dict.fromkeys(rows[3][1:], 0.0)
    for (channel, process), value in zip(columns, yields, strict=True):
        expected[channel] += value * (1.0 if process else 1.7)
    found = model.expected_actualdata([pars[name] for name in model.config.par_order])
    assert found == pytest.approx(list(expected.values()))
    for _ in range(4):
        assert read(as_saved(rows, rng)) == workspace


@pytest.mark.parametrize("seed", range(10))
def test_a_lost_or_doubled_entry_or_line_never_passes(read, tmp_path, seed):
    rows = random_card(np.random.default_rng(seed))[0]
    for index, row in enumerate(rows[3:], 3):
        before, after = rows[:index], rows[index + 1 :]
        damaged = [[row[:-1]], [[*row, row[-1]]], [row, row]] + ([[]] if index > 3 else [])
        for middle in damaged:
            (tmp_path / "card.txt").write_text(plain(before + middle + after), encoding="utf-8")
            # The tests turn warnings into errors, and an extra entry gives a warning.
            with pytest.raises((InputError, InputWarning), match=r"card\.txt: line \d+: "):
                read_card(tmp_path / "card.txt")


@pytest.mark.parametrize("seed", range(6))
def test_any_damage_gives_a_model_or_one_message(read, tmp_path, seed):
    rng, analysis = np.random.default_rng(seed), Analysis(0, mc=(10, 0, 1))
    analysis.write(tmp_path)
    original = [line.split() for line in analysis.text().splitlines()]
    odd = [
        "",
        "nan",
        "1e999",
        "1e300",
        "-1",
        "0",
        "-",
        "*",
        "1/",
        "[",
        "[2,1]",
        "$X",
        "a:b",
        "\0",
        "/",
    ]
    words = [word for row in original for word in row]
    for _ in range(25):
        rows = [list(row) for row in original]
        row = rows[rng.integers(len(rows))]
        pool = odd if rng.random() < 0.6 else words
        row[rng.integers(len(row))] = pool[rng.integers(len(pool))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                outcome = read(plain(rows)).model()
            except InputError as error:
                outcome = str(error)
        if isinstance(outcome, str):
            assert re.fullmatch(r".*card\.txt: line \d+: .{10,300}", outcome)
        else:
            assert np.isfinite(outcome.expected_data(outcome.config.suggested_init())).all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("x rateParam a bkg (@0*@1) y,z", "unknown parameter 'y'"),
        ("x rateParam a bkg __import__('os') y", "is none of its arguments"),
        ("x rateParam a bkg file.root:w", "RooWorkspace"),
        ("x rateParam c bkg 1", "unknown bin 'c'"),
        ("x rateParam * bgk 1", "did you mean 'bkg'"),
        ("x rateParam * bkg 3 [0,2]", "outside its range"),
        ("lumi rateParam * bkg 1", "the lnN of line 10 too"),
        ("r rateParam * bkg 1", "parameter of interest too"),
        ("x rateParam a bkg (1-@0) y", "only products, quotients and powers"),
        ("x rateParam a bkg (@0* y", "malformed"),
        ("x rateParam a bkg 1/2*@0 y", "C++ would round"),
        ("x rateParam a bkg 2*@0 x", "depends on itself"),
        ("x rateParam a bkg 2*@0 lumi", "can only be a power"),
        ("x rateParam a bkg 2/0 lumi", "no finite power"),
        ("x rateParam a bkg (-2) lumi", "their product positive"),
        ("x param 1 0.1/0.2", "-DOWN/+UP"),
        ("x param 1 0", "must be positive"),
        ("lumi lnU - 1.1 - -", "the lnN of line 10 too"),
        ("x lnN 1,05 - - -", "write a decimal point"),
        ("x lnN -1.1 - - -", "must be positive"),
        ("x lnN 1e300 - - -", "too far from 1"),
        ("x lnN 1.1 - -", "3 entries for 4 columns"),
        ("x lnn 1.1 - - -", "did you mean 'lnN'"),
        ("x gmN 4 - 2 - -", "4 × 2 is not the rate 4"),
        ("x gmN 4.5 - 1 - -", "not a whole number"),
        ("x gmN 4 - 1/2 - -", "only lnN and lnU"),
        ("x gmM 0.1 0.2 - -", "the same width"),
        ("x gmM 1.3 - - -", "must be below 1"),
        ("x trG 0.1 - - -", "cannot be expressed"),
        ("x shape 1 - - -", "it has no histogram"),
        ("x discrete", "parametric shapes"),
        ("x flatParam", "parametric shape"),
        ("x[nofloat] lnN 1.1 - - -", "nofloat"),
        ("nuisance edit dorp sig a lumi", "did you mean 'drop'"),
        ("nuisance edit drop sig a", "write 'nuisance edit drop PROCESS BIN NAME [ifexists]'"),
        ("nuisance edit drop sig c lumi", "no process in any bin matches"),
        ("nuisance edit add sig a lumi lnN 1.1", "add 'addq' or 'overwrite'"),
        ("nuisance edit add sig a lumi lnN 0.9 addq", "point opposite ways"),
        ("nuisance edit changepdf lumi shape", "cannot become"),
        ("nuisance edit merge * * lumi lu.*", "Combine would erase"),
        ("nuisance edit flip * * lumi", "say which entries"),
        ("nuisance edit freeze (l+)+x", "very long to match"),
        ("nuisance edit freeze lu[", "no regular expression"),
        ("g group = lumy", "did you mean 'lumi'"),
        ("g group += lumi", "needs = first"),
        ("c autoMCStats 0", "unknown bin"),
        ("shapes * * FAKE", "cannot follow"),
        ("remark", "put # before"),
    ],
)
def test_a_bad_line_is_refused_with_its_number(read, line, cause):
    with pytest.raises(InputError, match=rf"card\.txt: line 11: .*{re.escape(cause)}"):
        read(COUNTING + line)


@pytest.mark.usefixtures("_with_histograms")
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$PROCESS ", "w:$PROCESS ", "line 1: .*Parametric"),
        ("h.root", "none.root", "line 1: there is no file none.root"),
        ("h.root", "card.txt", "line 1: .*not a ROOT file"),
        ("h.root", "file:///h.root", "line 1: .*not a local file"),
        ("h.root", "h$MASS.root", "line 1: .*--mass"),
        ("h.root", "h$YEAR.root", "line 1: unknown keyword '.YEAR'"),
        ("* *", "* b", "line 1: no 'shapes' line covers"),
        ("sig", "other", "line 1: h.root has no histogram 'other'"),
        ("sig", "plane", "line 1: .*is a TH2D"),
        ("sig", "nan", "line 1: .*not finite in bin 1"),
        ("sig", "minus", "line 1: .*integral -1"),
        ("sig", "long", "line 5: .*has 3 bins"),
        ("rate 3", "rate 3.1", "line 7: .*integral 3"),
        ("12", "13", "line 3: .*integral 12"),
        ("-1\n", "-1\nhalf shape? - 1", "line 8: .*no histogram 'bkg_halfDown'"),
        ("-1\n", "-1\nlong shape - 1", "line 8: .*has 3 bins"),
        ("-1\n", "-1\nvoid shape - 1", "line 8: .*integral 0"),
        ("-1\n", "-1\njes shape - 1\npdf shapeN - 1", "line 9: .*both shape and shapeN"),
        ("bin a\n", "x lnN 1.1 1.1\nbin a\n", "line 2: .*must come after"),
        ("bin a\n", "shapes sig a FAKE\nbin a\n", "line 6: .*only one has a histogram"),
    ],
)
def test_bad_shapes(read, old, new, message):
    with pytest.raises(InputError, match=rf"card\.txt: {message}"):
        read(TEMPLATES.replace(old, new, 1))


@pytest.mark.parametrize("name", ["ci/htt_input", "ci/all_histograms_fps4_bin4j1b"])
def test_the_quick_reading_of_a_histogram_agrees_with_uproot(name):
    root = support.shared(f"data/combine/{name}.root")
    with pytest.importorskip("uproot").open(root) as file, open(root, "rb") as stream:
        paths = file.keys(filter_classname="TH1*")[::20]
        assert len(paths) > 3
        for path in paths:
            folder, _, last = path.rpartition("/")
            key, whole = (file[folder] if folder else file).key(last), file[path]
            key.get = None  # The slow way must not be needed.
            values, squares = th1.values_and_squares(key, stream)
            assert values.tolist() == whole.values().tolist()
            assert squares.tolist() == list(whole.member("fSumw2"))[1:-1]


def test_a_truncated_root_file(read, tmp_path, root_file):
    for size in (0, 50, 300, 2000):
        (tmp_path / "h.root").write_bytes(root_file[:size])
        with pytest.raises(InputError, match=r"line 1: cannot read .* from h\.root"):
            read(TEMPLATES)


@pytest.mark.usefixtures("_with_histograms")
def test_the_extra_is_needed_for_templates_alone(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "uproot", None)
    assert read(COUNTING).channels == ["a", "b"]
    with pytest.raises(InputError, match=r"line 1: .*pyhf-eft\[combine\]"):
        read(TEMPLATES)


@pytest.mark.usefixtures("_with_histograms")
@pytest.mark.parametrize(
    ("module", "name"),
    [
        (lines, "MAX_LINES"),
        (lines, "MAX_WORDS"),
        (header, "MAX_COLUMNS"),
        (shapes, "MAX_BINS"),
        (shapes, "MAX_NUMBERS"),
    ],
)
def test_size_limits(read, monkeypatch, module, name):
    monkeypatch.setattr(module, name, 1)
    with pytest.raises(InputError, match=r"card\.txt: .*(limit of|from 1 to) 1\b"):
        read(TEMPLATES)


@pytest.mark.usefixtures("_with_histograms")
def test_mass_and_shapes_that_may_be_lognormals(read):
    text = f"shapes sig * h.root sig$MASS\n{TEMPLATES}jes shape? 1.1 1\n"
    workspace = read(text, mass=125.5)
    assert workspace["channels"][0]["samples"][0]["data"] == [2, 1]
    assert modifiers(workspace, 0) == {("r", "normfactor"), ("jes", "normsys")}
    assert modifiers(workspace, 1) == {("jes", "lognormal"), ("jes", "morph")}


@pytest.mark.usefixtures("_with_histograms")
@pytest.mark.parametrize(("more", "kept"), [("", 10), ("* autoMCStats -1", 11)])
def test_negative_bins_count_as_zero(read, more, kept):
    text = TEMPLATES.replace("bkg", "dip") + more
    with notes("negative bins count as 0.*a/dip"):
        assert read(text)["channels"][0]["samples"][1]["data"] == pytest.approx([0, kept])


@pytest.mark.usefixtures("_with_histograms")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"My search\n{COUNTING}", "line 1: 'My search' is read as a comment"),
        (f"{COUNTING}x rateParam a bkg 1\nx rateParam b bkg 2", "line 12: .*of line 11"),
        (f"{COUNTING}x rateParam a bkg 1 [0,2]\nx param 1 0.1", r"line 12: .*\[0.6, 1.4\]"),
        (
            f"{COUNTING}y rateParam a bkg 1\nx rateParam b bkg 1 [0,2]\nx rateParam a bkg 1",
            "line 13: .*Combine reads this line first",
        ),
        (f"{COUNTING}nuisance edit freeze x\nx lnN - 1.1 - -", "does not know it yet"),
        (COUNTING.replace("sig", "ggHH_kl_1_kt_1"), "no coefficient scales ggHH_kl_1_kt_1"),
        (COUNTING.replace("sig", "ggHH_kl_1_kt_1_c2_0p35"), "no coefficient scales ggHH"),
        (COUNTING.replace("sig", "ggH_0PM"), "no coefficient scales ggH_0PM"),
        (COUNTING.replace("sig", "tt_ctG_m2p5"), "no coefficient scales tt_ctG"),
        (COUNTING.replace("sig", "WW_lin_cW"), "no coefficient scales WW_lin_cW"),
        (COUNTING.replace("0 1 0 1", "2 1 2 1"), "line 7: no process is a signal"),
        (f"{COUNTING}x lnN - 1.1 - - 1.2", "line 11: .*5 entries for 4 columns"),
        (f"{TEMPLATES}jes shape - 1\n* autoMCStats 0 0 0", "line 9: .*no hist-mode 0"),
        (COUNTING.replace("bkg", "quad_cW"), "no coefficient scales quad_cW"),
    ],
)
def test_nothing_is_left_out_in_silence(read, text, message):
    with pytest.warns(InputWarning, match=message):
        read(text)


@pytest.mark.usefixtures("_with_histograms")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{COUNTING}x param 0 1", "change no yield.*: x"),
        (f"{COUNTING}x lnN - 1 - -", "change no yield.*: x"),
        (f"{COUNTING}* autoMCStats 0", "does nothing.*: a, b"),
        (COUNTING.replace("sig", "sm").replace("bkg", "sm_lin_quad_c"), "missing.*quad_c in a"),
        (TEMPLATES.replace("bkg", "empty"), "empty.*: a/empty"),
    ],
)
def test_what_combine_leaves_out_too_is_only_noted(read, text, message):
    with notes(message):
        read(text)


def test_coefficients_without_a_mixed_template_do_not_interfere(read):
    names = "sm sm_lin_quad_x quad_x sm_lin_quad_y quad_y"
    text = f"observation 1\nbin a a a a a\nprocess {names}\nprocess 0 1 2 3 4\nrate 10 13 2 9 1\n"
    with pytest.warns(InputWarning, match=r"no cross term, for x\*y"):
        workspace = read(text)
    assert workspace.model().expected_data([2.0, 3.0]) == pytest.approx([10 + 2 + 8 - 6 + 9])
    linear = pyhf_eft.build.keep(workspace, linear=True)
    assert linear.model().expected_data([2.0, 3.0]) == pytest.approx([10 + 2 - 6])
    with pytest.raises(InputError, match=r"line 3: cannot tell the coefficients of 'quad_z'"):
        read(text.replace(" quad_y", " quad_z"))
    with pytest.raises(InputError, match=r"line 6: 'k_x' is a parameter of interest"):
        read(f"{text}k_x param 0 1")


def test_each_channel_has_its_own_operators_and_any_name_that_ends_in_sm_is_the_sm(read):
    workspace = read("""bin A B
    observation 100 100
    bin A A A A B B B B B B
    process sm WZsm sm_lin_quad_x quad_x sm sm_lin_quad_x quad_x sm_lin_quad_y quad_y \
sm_lin_quad_mixed_x_y
    process 1 7 2 3 1 2 3 4 5 6
    rate 60 40 130 20 100 115 10 103 2 125
    """)
    x, y = 0.7, -1.3
    expected = [100 + 10 * x + 20 * x**2, 100 + 5 * x + 10 * x**2 + y + 2 * y**2 + 7 * x * y]
    assert workspace.model().expected_data([x, y]) == pytest.approx(expected)


def test_a_name_on_two_lines_is_one_parameter(read):
    twice = read(COUNTING + "lumi lnN 0.9/1.2 1.1 - -").model()
    once = read(COUNTING.replace("1.02 - 1.02", f"{0.9 / 1.02}/{1.2 * 1.02} 1.1 1.02")).model()
    for pull in (-1.5, 0.2, 2.0):
        pars = [pull if name == "lumi" else 1.0 for name in once.config.par_names]
        assert twice.expected_data(pars) == pytest.approx(once.expected_data(pars))


def test_a_signal_without_a_pattern_stays_at_its_rate(read):
    text = COUNTING.replace("0 1 0 1", "0 -1 0 -1")
    assert settings(read(text, signals={"sig": "mu"}))["r"]["fixed"]
    assert not settings(read(text, signals={"sig": "mu", "bkg": "r"}))["r"].get("fixed")
    with pytest.raises(InputError, match="is the parameter of interest"):
        read(text, freeze="r")


@pytest.mark.usefixtures("_with_histograms")
@pytest.mark.parametrize("path", ["/gone/user/h.root", "../old/h.root"])
def test_a_root_file_that_has_moved_is_found_beside_the_card(read, path):
    with pytest.warns(InputWarning, match="is read in its place"):
        assert read(TEMPLATES.replace("h.root", path)) == read(TEMPLATES)


def test_groups_and_freezing(read, tmp_path):
    text = Analysis(0, mc=(10, 0, 1)).write(tmp_path).read_text()
    text += "theory group += norm\nnuisance edit freeze lumi\nnuisance edit freeze x ifexists\n"

    def frozen(*names):
        return {n for n, s in settings(read(text, freeze=names)).items() if s.get("fixed")}

    assert frozen() == {"lumi"}
    assert frozen("theory", "side") == {"lumi", "pdf", "skew", "norm", "side"}
    model = read(text, freeze="autoMCStats").model()
    assert model.config.suggested_fixed().count(False) == len(Analysis.NAMES) - 1
    with pytest.raises(InputError, match="did you mean 'theory'"):
        frozen("theroy")


ENTRY = {"channel": "a", "process": "sig", "parameters": ["sm[1]", "c[0,-5,5]"]}


@pytest.mark.usefixtures("_with_histograms")
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"parameters": ["sm[1]", "expr::c('sqrt(@0)',x)"]}, "not evaluated"),
        ({"parameters": ["sm[1]", "c[1,-5,5]"]}, "must start at 0"),
        ({"parameters": ["b[0,-1,1]", "c"]}, "needs a constant"),
        ({"parameters": ["sm[1]", "c[2]"]}, "no coefficient"),
        ({"scaling": [[1, 2, 3], [1, 2]]}, "bin 1 has 2 numbers"),
        ({"scaling": [[1, 2, 3]]}, "it has 1 bins"),
        ({"scaling": "x"}, "not of type"),
        ({"channel": "b"}, "the card has a/sig, a/bkg"),
    ],
)
def test_bad_scalings(read, tmp_path, change, cause):
    (tmp_path / "s.json").write_text(json.dumps([ENTRY | {"scaling": [[1, 2, 3]] * 2} | change]))
    with pytest.raises(InputError, match=rf"s\.json: .*{cause}"):
        read(f"{TEMPLATES}* autoMCStats 0", scaling=tmp_path / "s.json")


def test_a_pickle_is_not_opened(read):
    with pytest.raises(InputError, match="a pickle can run code"):
        read(COUNTING, scaling="scaling.pkl.gz")


def test_the_command():
    arguments = ["import", "combine", "-", "--signal", "a/sig=ra", "--bounds", "r=-2:inf"]
    result = CliRunner().invoke(main, [*arguments, "--freeze", "lumi"], input=COUNTING)
    assert result.stderr.endswith("standard input: 2 channels, 2 bins; no EFT terms; POI ra\n")
    found = settings(json.loads(result.stdout))
    assert (found["ra"]["bounds"], found["r"]["bounds"]) == ([[0, 70]], [[-2, 1e30]])
    assert found["lumi"]["fixed"]
    result = CliRunner().invoke(main, arguments, input=COUNTING.replace("5 7", "5"))
    assert result.exit_code == 2
    assert result.stderr == "error: standard input: line 5: 1 observations for 2 bins\n"
