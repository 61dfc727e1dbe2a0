"""Write results as a HEPData submission with hepdata-lib, and check it with hepdata-validator."""

from __future__ import annotations

import html
import math
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from pyhf_eft.atomic import write_all
from pyhf_eft.exceptions import ComputationError, InputError, InputWarning
from pyhf_eft.export.contents import sheets
from pyhf_eft.reading import read_text
from pyhf_eft.results.labels import Label, Labels, read_labels
from pyhf_eft.results.reach import Reach
from pyhf_eft.results.saved import Results, gathered
from pyhf_eft.results.sheet import HEPDATA, Level, Measured, Name, Sheet
from pyhf_eft.results.tables import percent, printable

_SUBMISSION_FILE = "submission.yaml"
#: This many digits are enough for a narrow piece of a set far from 0, and for a yield of millions.
_SIGNIFICANT_DIGITS = 8
#: HEPData refuses text that reads as a range of numbers, such as a bin called "0-50".
_NUMBER_RANGE = re.compile(
    r"([+-]?\d[\d.]*(?:[eE][+-]?\d+)?\s*)-(\s*[+-]?\d[\d.]*(?:[eE][+-]?\d+)?)"
)


def hepdata(
    results: Results,
    output: str | os.PathLike[str],
    *,
    labels: Labels = None,
    reach: Reach = False,
    dimension: int | None = None,
) -> None:
    """Write results as a HEPData submission. It needs the ``hepdata`` extra.

    Beside the tables of the other formats, it holds the scans of q and the correlations. Add
    the abstract, the keywords and each table's place in the paper to its ``submission.yaml``.
    They stay when you export to that folder again, and so do the files that you list there.

    Args:
        results: A result, a file that ``--json`` wrote, or several.
        output: The folder. It must hold no other files than those that are written, since
            HEPData refuses a submission with files that it does not list.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        reach: Whether to add the lower limits on Λ, or the couplings for which to add them.
        dimension: For ``reach``, the dimension of the operators whose labels give none.

    Example:
        >>> import pathlib, tempfile, pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c_W": [1.0]}}
        >>> result = pyhf_eft.interval([3.0], pyhf_eft.load(spec).model())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pyhf_eft.export.hepdata(result, folder)
        ...     sorted(path.name for path in pathlib.Path(folder).iterdir())
        ['confidence_sets.yaml', 'likelihood_scans.yaml', 'submission.yaml']
    """
    try:
        import hepdata_lib
    except ImportError:
        raise InputError("this needs hepdata-lib: pip install 'pyhf-eft[hepdata]'") from None
    results, target = gathered(results), Path(output)
    names, submission = read_labels(labels, results), hepdata_lib.Submission()
    header = {
        "comment": "Results of pyhf-eft, by the method of arXiv:2207.01350.",
        "additional_resources": submission.additional_resources,
    }
    # Submission.create_files would also replace submission.tar.gz in the working directory.
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, _SUBMISSION_FILE).write_text(yaml.safe_dump(header, explicit_start=True))
            for sheet in sheets(results, HEPDATA, names, reach, dimension):
                _table(hepdata_lib, sheet.flat(), names).write_output(folder)
            if (target / _SUBMISSION_FILE).exists():
                _keep_additions(target, Path(folder))
            _validate(folder)
            _write_folder({path.name: path.read_bytes() for path in Path(folder).iterdir()}, target)
    except OSError as error:
        place = error.filename or "the temporary folder"
        raise InputError(f"{place}: cannot write: {error.strerror}") from None


def _keep_additions(earlier: Path, fresh: Path) -> None:
    """Carry over what the user has added to an earlier submission."""
    try:
        documents = list(filter(None, yaml.safe_load_all(read_text(earlier / _SUBMISSION_FILE))))
        old = {document.get("data_file"): document for document in documents}
        resources = list(_resources(documents))
    except (InputError, yaml.YAMLError, AttributeError, TypeError, LookupError, RecursionError):
        raise InputError(
            f"{earlier / _SUBMISSION_FILE} is no submission; mend it, or move it away"
        ) from None
    merged = []
    for new in yaml.safe_load_all((fresh / _SUBMISSION_FILE).read_bytes()):
        before = old.get(new.get("data_file"), {})
        regenerated = {key: new[key] for key in new.keys() & {"description"}}
        descriptions = [
            str(one.get("description")).partition(" Warning: ")[0] for one in (before, new)
        ]
        if before and descriptions[0] != descriptions[1]:
            warnings.warn(
                f"The description of {before.get('name')} is written anew. It was: "
                + descriptions[0],
                InputWarning,
                stacklevel=3,
            )
        merged.append(new | before | regenerated)
    text = yaml.safe_dump_all(merged, explicit_start=True, allow_unicode=True, sort_keys=False)
    (fresh / _SUBMISSION_FILE).write_text(text, encoding="utf-8")
    for path in earlier.iterdir():
        if path.name in resources and not (fresh / path.name).exists():
            (fresh / path.name).write_bytes(path.read_bytes())


def _resources(documents: list[Any]) -> Iterator[str]:
    """The locations of the ``additional_resources`` that a submission lists."""
    for document in documents:
        yield from (one["location"] for one in document.get("additional_resources") or ())


def _table(library: Any, sheet: Sheet, labels: Mapping[str, Label]) -> Any:
    """The sheet as a table of ``library``, which is the module ``hepdata_lib``."""
    table = library.Table(sheet.name)
    table.description = _escaped(" Warning: ".join([sheet.description, *sheet.warnings]))
    table.location = "Auxiliary material"
    for heading in sheet.columns:
        cells, is_key = [row.get(heading) for row in sheet.rows], heading in sheet.keys
        variable = library.Variable(
            heading, is_independent=is_key, is_binned=False, zero_uncertainties_warning=False
        )
        variable.digits, variable.values = (
            _SIGNIFICANT_DIGITS,
            [_value(cell, labels) for cell in cells],
        )
        errors = [_error(cell) for cell in cells]
        if any(errors):
            uncertainty = library.Uncertainty(sheet.errors)
            uncertainty.values = errors
            variable.add_uncertainty(uncertainty)
        if not is_key:
            for key, value in sheet.settings.items():
                variable.add_qualifier(key, _escaped(value))
        table.add_variable(variable)
    return table


def _value(cell: Any, labels: Mapping[str, Label]) -> Any:
    if isinstance(cell, Name):
        label, unit, *_ = labels.get(cell, Label())
        return (label or _escaped(cell)) + (f" [{unit}]" if unit and cell.has_unit else "")
    if isinstance(cell, str):
        return _escaped(cell)
    if isinstance(cell, Level):
        return percent(cell)
    number = cell.value if isinstance(cell, Measured) else cell
    if number is None or math.isnan(number):
        return "-"
    return number if math.isfinite(number) else str(number)


def _error(cell: Any) -> float:
    if isinstance(cell, Measured) and cell.error and math.isfinite(cell.error):
        return cell.error
    return 0.0


def _escaped(text: str) -> str:
    """Escape text, so that HEPData takes it neither for mathematics, nor HTML, nor a range."""
    text = printable(text)
    if text.count("$") > 1:
        text = text.replace("$", r"\$")
    if re.search("<[A-Za-z/!]", text):
        text = html.escape(text, quote=False)
    span = _NUMBER_RANGE.fullmatch(text)
    return f"{span[1]}–{span[2]}" if span else text


def _validate(folder: str) -> None:
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    validator = FullSubmissionValidator()
    if not validator.validate(directory=folder):
        messages = [one.message for many in validator.get_messages().values() for one in many]
        raise ComputationError(f"hepdata-validator refuses the submission: {' '.join(messages)}")


def _write_folder(contents: Mapping[str, bytes], target: Path) -> None:
    """Write the files into ``target``, unless it holds other files, which HEPData would refuse."""
    try:
        target.mkdir(parents=True, exist_ok=True)
        others = sorted(path.name for path in target.iterdir() if path.name not in contents)
    except OSError as error:
        raise InputError(f"{target}: cannot write: {error.strerror}") from None
    if others:
        raise InputError(
            f"{target} holds {others[0]}, which is no part of this submission; use an empty folder"
        )
    write_all({target / name: content for name, content in contents.items()})
