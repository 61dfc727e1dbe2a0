"""Write results as LaTeX tables that need no package."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from typing import Any

from pyhf_eft.atomic import write_bytes
from pyhf_eft.export.contents import sheets
from pyhf_eft.results import tables
from pyhf_eft.results.labels import Label, Labels, read_labels
from pyhf_eft.results.reach import Reach
from pyhf_eft.results.saved import Results, gathered
from pyhf_eft.results.sheet import (
    LATEX,
    ROWS_ON_A_PAGE,
    Level,
    Name,
    Set,
    Sheet,
    text_of,
)

#: A table with more columns than this gets a smaller font and a line for each piece of a set, so
#: that it fits the width of the page.
_MAX_UNSTACKED_COLUMNS = 5
#: A group of columns moves to a further table if it would make more than this many beside the keys.
#: More columns would mean fewer tables, which may be too wide for the page.
_MAX_COLUMNS = 7
#: The start of the file. It opens a document only if none has begun, which it tells from
#: \@nodocument being \relax inside a document.
_PREAMBLE = r"""% Written by pyhf-eft. Compile this file as it is, or \input it in a paper.
\expandafter\ifx\csname @nodocument\endcsname\relax \def\pyhfeftend{}\else
\documentclass{article}\addtolength{\textwidth}{6cm}\addtolength{\hoffset}{-3cm}
\begin{document}\def\pyhfeftend{\end{document}}\fi
\providecommand{\text}{\textrm}
"""
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
    tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_SYMBOLS = {
    **{c: f"\\{c}" for c in "&%#_{}"},
    **{c: rf"\ensuremath{{{c}}}" for c in "<>|"},
    **{
        c: rf"\ensuremath{{\{name}}}"
        for c, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)
    },
    "\\": r"\ensuremath{\backslash}",
    "$": r"{\normalfont\char36}",
    "^": r"\^{}",
    "~": r"\~{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "±": r"\ensuremath{\pm}",
    "−": r"\ensuremath{-}",
    "ℓ": r"\ensuremath{\ell}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
#: LaTeX's accent command for each combining character of Unicode.
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0308\u030a\u030c\u0327", "`'^~=\"rvc", strict=True)
)


def latex(
    results: Results,
    output: str | os.PathLike[str],
    *,
    labels: Labels = None,
    reach: Reach = False,
    dimension: int | None = None,
) -> None:
    r"""Write results as LaTeX tables, which compile alone or by ``\input`` in a paper.

    Sets have one row for each coefficient. Numbers are rounded as in the printed tables, and
    warnings become comments.

    Args:
        results: A result, a file that ``--json`` wrote, or several.
        output: The file, which is replaced in one step.
        labels: LaTeX labels and units by name, or a file of them. Other names stay text.
        reach: Whether to add the lower limits on Λ, or the couplings for which to add them.
        dimension: For ``reach``, the dimension of the operators whose labels give none.

    Example:
        >>> import pathlib, tempfile, pyhf_eft
        >>> spec = {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c_W": [1.0]}}
        >>> result = pyhf_eft.interval([3.0], pyhf_eft.load(spec).model())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pyhf_eft.export.latex(result, f"{folder}/sets.tex")
        ...     print(pathlib.Path(folder, "sets.tex").read_text().splitlines()[-5])
        {c\_W} & $1.000$ & $[0.020, 1.980]$ & $[-0.980, 0.980]$ \\
    """
    results = gathered(results)
    names, lines = read_labels(labels, results), [_PREAMBLE]
    for sheet in sheets(results, LATEX, names, reach, dimension):
        lines += [f"% Warning: {_ascii_comment(warning)}" for warning in sheet.warnings]
        for number, part in enumerate(_split_into_pages(sheet)):
            lines += _table(part, number > 0, names)
    write_bytes(output, "\n".join([*lines, "\\pyhfeftend\n"]).encode())


def escaped(text: str) -> str:
    r"""Text that LaTeX prints as it stands. A character that it lacks is given by its number.

    >>> print(escaped("c_φ & 5%"), escaped("é--中"))
    c\_\ensuremath{\phi} \& 5\% \'{e}-{}-[U+4E2D]
    """
    parts: list[str] = []
    for c in unicodedata.normalize("NFD", tables.printable(text)):
        plain = c if c in _SYMBOLS else unicodedata.normalize("NFKC", c)
        if c in _ACCENTS and parts and parts[-1].isalpha():
            parts[-1] = f"\\{_ACCENTS[c]}{{{parts[-1]}}}"
        elif plain in _SYMBOLS:
            parts.append(_SYMBOLS[plain])
        elif plain.isascii() and plain.isalnum() and "SUPERSCRIPT" in unicodedata.name(c, ""):
            parts.append(rf"\ensuremath{{{{}}^{{{plain}}}}}")
        else:
            parts.append(c if c.isascii() else f"[U+{ord(c):04X}]")
    return re.sub("-(?=-)", "-{}", "".join(parts))


def _ascii_label(label: str) -> str:
    """A user's LaTeX, with commands for the characters that pdfLaTeX would not know."""
    pieces = re.split(r"(?<!\\)(\$)", unicodedata.normalize("NFC", label))
    for index, piece in enumerate(pieces):
        # The pieces cycle through text, "$", mathematics and "$".
        form = r"\textrm{{{}}}" if index % 4 == 2 else "{}"
        words = (c if c.isascii() else escaped(c) for c in piece)
        pieces[index] = "".join(
            word if len(word) == 1 or word.startswith(r"\ensuremath") else form.format(word)
            for word in words
        )
    return "".join(pieces)


def _ascii_comment(text: str) -> str:
    """The text in plain ASCII, for a LaTeX comment."""
    return tables.printable(text).replace("σ", " sigma").encode("ascii", "replace").decode()


def _split_into_pages(sheet: Sheet) -> Iterator[Sheet]:
    """The table in parts that fit a page. Columns under one top heading stay together."""
    groups: list[list[str]] = [[]]
    others = [one for one in sheet.columns if one not in sheet.keys]
    for _, under in groupby(others, lambda heading: heading.partition("\n")[0]):
        own = list(under)
        if groups[-1] and len(groups[-1]) + len(own) > _MAX_COLUMNS and "\n" in own[0]:
            groups.append([])
        groups[-1] += own
    for group in groups:
        rows: list[dict[str, Any]] = []
        height, columns = 0, [*sheet.keys, *group]
        for row in sheet.rows:
            lines = max([1, *(len(row[c].pieces) for c in group if isinstance(row.get(c), Set))])
            if rows and height + lines > ROWS_ON_A_PAGE:
                yield replace(sheet, rows=rows)
                rows, height = [], 0
            rows.append({heading: row.get(heading) for heading in columns})
            height += lines
        yield replace(sheet, rows=rows)


def _table(sheet: Sheet, is_continued: bool, labels: Mapping[str, Label]) -> list[str]:
    columns = sheet.columns
    settings = "; ".join(f"{key}: {value}" for key, value in sheet.settings.items())
    parts = sheet.description, sheet.caption, settings and f"{_capitalised(settings)}."
    caption = " ".join(filter(None, parts))
    if is_continued:
        caption = f"{sheet.name}, continued."
    kinds = "".join("l" if heading in sheet.keys else "c" for heading in columns)
    size = (
        "scriptsize"
        if len(columns) > _MAX_COLUMNS - 1
        else "footnotesize"
        if len(columns) > _MAX_UNSTACKED_COLUMNS
        else "small"
    )
    return [
        rf"\begin{{table}}[htbp]\centering\{size}",
        r"\renewcommand{\arraystretch}{1.2}\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escaped(caption)}}}\medskip",
        rf"\begin{{tabular}}{{{kinds}}}\hline",
        "\n".join(_heading_rows(columns)) + r" \hline",
        *(
            _row(
                [
                    _cell(row.get(heading), labels, len(columns) > _MAX_UNSTACKED_COLUMNS)
                    for heading in columns
                ]
            )
            for row in sheet.rows
        ),
        r"\hline\end{tabular}",
        r"\end{table}",
        "",
    ]


def _heading_rows(columns: Sequence[str]) -> Iterator[str]:
    """The rows of the table's head. Neighbouring columns share the upper lines that are equal."""
    depth = max(heading.count("\n") for heading in columns) + 1
    stacks = [([""] * depth + heading.split("\n"))[-depth:] for heading in columns]
    for line in range(depth - 1):
        tops = [
            (top[-1], len(list(under))) for top, under in groupby(s[: line + 1] for s in stacks)
        ]
        if any(text for text, _ in tops):
            ends = accumulate(count for _, count in tops)
            spans = [(end - n + 1, end) for (text, n), end in zip(tops, ends, strict=True) if text]
            cells = [rf"\multicolumn{{{n}}}{{c}}{{{escaped(text)}}}" for text, n in tops]
            yield _row(cells) + "".join(rf"\cline{{{first}-{last}}}" for first, last in spans)
    yield _row([escaped(_capitalised(stack[-1])) for stack in stacks])


def _capitalised(heading: str) -> str:
    """Capitalise a heading, unless it starts with a symbol such as q or the p of p-value."""
    return heading[:1].upper() + heading[1:] if heading[1:2].isalpha() else heading


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(cell: Any, labels: Mapping[str, Label], stacked: bool) -> str:
    """The LaTeX of one cell. With ``stacked``, each piece of a set gets its own line."""
    # Braces keep a leading [ or * from being read as an option of the line break before it.
    if isinstance(cell, Name):
        label, unit = map(_ascii_label, labels.get(cell, Label())[:2])
        return f"{{{label or escaped(cell)}}}" + (f" [{unit}]" if unit and cell.has_unit else "")
    if isinstance(cell, str):
        return f"{{{escaped(cell)}}}"
    if isinstance(cell, Level):
        return escaped(tables.percent(cell))
    text = text_of(cell) or r"\emptyset"
    if text == "-":
        return "--"
    text = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", text)
    for plain, symbol in (("inf", r"\infty"), (" U ", r" \cup "), ("±", r"\pm")):
        text = text.replace(plain, symbol)
    if stacked and r"\cup" in text:
        lines = text.replace(r" \cup ", r"$ \\ ${}\cup ")
        return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}${lines}$\end{{tabular}}"
    return f"${text}$"
