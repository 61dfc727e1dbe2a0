import csv
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
import yaml
from support import ODD_NAME, counting, every_result, gaussian, inputs, modifier

import pyhf_eft
from pyhf_eft import export
from pyhf_eft.results.kinds.interval import ProfileScan
from pyhf_eft.results.kinds.region import Contour, Island

NAMES = [r"\input{absent}", "[1]", "*", "a^b~c", "é中ω²", "a\nb", "=1+1", "1e3", "no", "0-50"]


def named():
    short = ProfileScan((0.0, 1.0), (0.0, float("inf")), (3.8, float("nan")))
    return [replace(every_result()["interval"], poi=name, scan=short) for name in NAMES]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("name", ["tables", "paper"])
def test_latex_compiles_alone_and_in_a_paper(tmp_path, name):
    labels = {"y": {"label": r"$c_y/\Lambda^2$", "unit": "TeV$^{-2}$"}}
    export.latex([*every_result().values(), *named()], tmp_path / "tables.tex", labels=labels)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\begin{document}\input{./tables}\typeout{goes on}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", f"./{name}.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
    assert ("goes on" in done.stdout) == (name == "paper")


def test_latex_has_the_pieces_the_open_ends_and_the_warnings(tmp_path):
    results = every_result()["summary"]
    two = replace(results[0], intervals=((-2e-9, -1e-9), (1e-9, 3e-9)))
    export.latex([two, results[2]], tmp_path / "a.tex")
    text = (tmp_path / "a.tex").read_text()
    assert r"-1.000\times10^{-9}] \cup [1.000\times10^{-9}" in text
    assert r"{z} & -- & $(-\infty, \infty)$ & $(-\infty, \infty)$ \\" in text
    assert "% Warning: The data do not depend on z" in text


def test_the_table_of_sets_has_a_row_for_each_coefficient(tmp_path):
    data, model = inputs(gaussian([1, 2], {"a": [1, 0], "b": [1, 1]}))
    results = pyhf_eft.interval(data, model, poi=["a", "b"], profile="all", individual=True)
    export.latex(results, tmp_path / "a.tex")
    text = (tmp_path / "a.tex").read_text()
    (row,) = (line for line in text.splitlines() if line.startswith("{a} &"))
    numbers = [float(x) for x in re.findall(r"-?\d+\.\d+", row)]
    z, wider = 1.96, 1.96 * 2**0.5
    wanted = [1, 1 - z, 1 + z, -z, z, -1, -1 - wider, -1 + wider, -wider, wider]
    assert numbers == pytest.approx(wanted, abs=0.006)
    assert text.index("Individual") < text.index("Profiled") < text.index("Observed")


def test_a_saved_fit_without_errors_is_exported(tmp_path):
    norm = modifier("normsys", "norm", {"hi": 1.1, "lo": 0.9})
    saved = pyhf_eft.fit(*inputs(counting([110, 60], [100.0, 50.0], {"c": [0, 1]}, norm))).to_dict()
    saved["parameters"]["norm"] |= {"error": None, "constraint": None}
    export.latex(pyhf_eft.load_result(saved), tmp_path / "a.tex")
    text = (tmp_path / "a.tex").read_text()
    assert text.index("{c} &") < text.index("{norm} &")


def test_csv_keeps_every_digit_and_tells_results_apart(tmp_path):
    full, _, flat = every_result()["summary"]
    export.csv([full, replace(full, changes=("stat. only",)), flat], tmp_path / "a.csv")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()))
    ends = [(float(row["observed_lower"]), float(row["observed_upper"])) for row in rows]
    assert ends == [*full.intervals, *full.intervals, *flat.intervals]
    assert [row["model"] for row in rows] == ["as given"] * 2 + ["stat. only"] * 2 + ["as given"]
    assert (rows[0]["coefficient"], float(rows[0]["cl"])) == (f"'{ODD_NAME}", 0.95)
    assert "do not depend on z" in rows[-1]["warnings"]


def test_no_cell_of_the_csv_is_a_formula(tmp_path):
    export.csv([*every_result().values(), *named()], tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines())
    assert {len(row) for row in rows} == {len(header)}
    signed = [cell for row in rows for cell in row if cell.startswith(tuple("=+-@"))]
    assert all(float(cell) <= 0 for cell in signed)


def test_hepdata_passes_the_validator_with_the_numbers_and_names(tmp_path, monkeypatch):
    validators = pytest.importorskip("hepdata_validator.full_submission_validator")
    monkeypatch.chdir(tmp_path)
    # The validator is slow, so the long tables are short here.
    triangle = (Island(((0.0, 0.0), (1.0, 0.0), (0.0, 1.0), (0.0, 0.0)), ()),)
    short = {
        "region": replace(every_result()["region"], contours=(Contour(0.95, triangle, ()),)),
        "interval": named()[0],
        "summary": replace(every_result()["summary"][2], scan=named()[0].scan),
    }
    results = [*named(), replace(named()[0], poi=ODD_NAME), *(every_result() | short).values()]
    export.hepdata(results, "all")
    assert [path.name for path in tmp_path.iterdir()] == ["all"]
    assert validators.FullSubmissionValidator().validate(directory="all")
    table = yaml.safe_load((tmp_path / "all/confidence_sets.yaml").read_text(encoding="utf-8"))
    columns = {
        variable["header"]["name"]: [cell["value"] for cell in variable["values"]]
        for variables in table.values()
        for variable in variables
    }
    assert columns["coefficient"][12:20:2] == ["=1+1", "1e3", "no", "0–50"]
    assert columns["coefficient"][20] == r"@\$\bad_{x\$_&lt;b&gt;&amp;%#~φ"
    assert columns["observed upper"][:2] == pytest.approx([p[1] for p in results[0].intervals])
    assert "inf" in columns["observed upper"]


def test_hepdata_leaves_other_files_alone(tmp_path):
    pytest.importorskip("hepdata_lib")
    for _ in range(2):
        export.hepdata(every_result()["limit"], tmp_path)
    before = (tmp_path / "submission.yaml").read_text()
    with pytest.raises(pyhf_eft.InputError, match=r"holds cls_limits\.yaml"):
        export.hepdata(every_result()["inspect"], tmp_path)
    assert (tmp_path / "submission.yaml").read_text() == before


def test_hepdata_keeps_the_name_and_the_place_of_a_renamed_table(tmp_path):
    pytest.importorskip("hepdata_lib")
    export.hepdata(every_result()["limit"], tmp_path)
    header, *tables = yaml.safe_load_all((tmp_path / "submission.yaml").read_bytes())
    tables[0] |= {"name": "Table 3", "location": "Figure 7"}
    (tmp_path / "submission.yaml").write_text(yaml.safe_dump_all([header, *tables]))
    export.hepdata(every_result()["limit"], tmp_path)
    assert list(yaml.safe_load_all((tmp_path / "submission.yaml").read_bytes())) == [
        header,
        *tables,
    ]


def test_without_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "hepdata_lib", None)
    with pytest.raises(pyhf_eft.InputError, match=r"pyhf-eft\[hepdata\]"):
        export.hepdata(every_result()["limit"], tmp_path)
