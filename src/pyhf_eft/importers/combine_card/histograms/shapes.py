"""Find and read the histograms that the ``shapes`` lines name."""

from __future__ import annotations

import re
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.histograms.root_file import RootFile
from pyhf_eft.importers.combine_card.histograms.th1 import HISTOGRAMS, values_and_squares
from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.lines import Line, quoted, warn
from pyhf_eft.polynomial import Array

#: The most bins in one histogram. It is far more than the fits can take in all channels together.
MAX_BINS = 100_000
#: The most bins in all histograms together. At 25 bytes for each number, their workspace is about
#: as large as the largest file that we read.
MAX_NUMBERS = 10_000_000
#: The largest histogram object that is unpacked. It leaves room for the contents, errors, edges and
#: labels of ``MAX_BINS`` bins.
_MAX_OBJECT_BYTES = 100 * MAX_BINS
#: The most ROOT files that stay open. It is well below what systems allow one process.
_MAX_OPEN_FILES = 64
#: A placeholder such as ``$PROCESS`` in a ``shapes`` line.
_KEYWORD = re.compile(r"\$(PROCESS|CHANNEL|SYSTEMATIC|MASS|\w*)")


@dataclass(frozen=True)
class Histogram:
    """A histogram without underflow and overflow, with the ``shapes`` line that names it."""

    line: Line
    name: str
    values: Array
    #: The Monte Carlo errors, or None for a variation, whose errors are not used.
    errors: Array | None
    integral: float


class Shapes:
    """Finds histograms, and keeps the files open until :meth:`close`."""

    def __init__(self, card: Card, mass: str | None):
        self._card, self._mass = card, mass
        #: The path of each file, by the card that names it and by its name there.
        self._paths: dict[tuple[str, str], str] = {}
        self._open: OrderedDict[str, RootFile] = OrderedDict()
        self._numbers = 0

    def close(self) -> None:
        """Close all files."""
        while self._open:
            self._open.popitem()[1].stream.close()

    def line(self, channel: str, process: str) -> Line | None:
        """The ``shapes`` line that Combine takes for a process; None for a counting process."""
        lines, channel = self._card.origin(channel).shapes, self._card.own_name(channel)
        for key in ((channel, process), (channel, "*"), ("*", process), ("*", "*")):
            if key in lines:
                return None if lines[key].words[3] == "FAKE" else lines[key]
        if lines:
            raise next(iter(lines.values())).error(
                f"no 'shapes' line covers {quoted(process)} in bin {quoted(channel)}; "
                f"for a counting bin, add 'shapes * {channel} FAKE'"
            )
        return None

    def nominal(self, channel: str, process: str) -> Histogram | None:
        """The histogram of a process or of ``data_obs``, or None for a counting process."""
        line = self.line(channel, process)
        if line is None:
            return None
        file, name = self._file_and_object_name(line, line.words[4], channel, process, "")
        histogram = self._read(line, file, name, with_errors=True)
        if histogram is None:
            raise line.error(f"{file} has no histogram {quoted(name)}")
        return histogram

    def varied(self, channel: str, process: str, name: str) -> list[Histogram | str]:
        """The histograms of a parameter's up and down variations, or the reasons for their lack."""
        found = [self._variation(channel, process, name + side) for side in ("Up", "Down")]
        if isinstance(found[0], str) and re.match("theta[0-9]", name):
            # The histograms may have the name that the parameter has in the card.
            written = self.varied(channel, process, name.removeprefix("theta"))
            return found if isinstance(written[0], str) else written
        return found

    def _variation(self, channel: str, process: str, systematic: str) -> Histogram | str:
        """The histogram of a variation such as ``jesUp``, or the reason why there is none."""
        line = self.line(channel, process)
        if line is None:
            return "it has no histogram"
        if len(line.words) < 6 or "$SYSTEMATIC" not in line.words[3] + line.words[5]:
            return f"line {line.position} has no pattern with $SYSTEMATIC"
        file, name = self._file_and_object_name(line, line.words[5], channel, process, systematic)
        histogram = self._read(line, file, name, with_errors=False)
        return histogram or f"{file} has no histogram {quoted(name)}"

    def _file_and_object_name(
        self, line: Line, pattern: str, channel: str, process: str, systematic: str
    ) -> tuple[str, str]:
        """The names of the file and of the histogram, with their placeholders filled in."""
        channel = self._card.own_name(channel)
        values = {"PROCESS": process, "CHANNEL": channel, "SYSTEMATIC": systematic}

        def value(match: re.Match[str]) -> str:
            if match[1] == "MASS":
                if self._mass is None:
                    raise line.error("it uses $MASS; give the mass with --mass (mass=)")
                return self._mass
            if match[1] not in values:
                raise line.error(f"unknown keyword {quoted(match[0])}; write its value in the card")
            return values[match[1]]

        if ":" in pattern:
            raise line.error(
                f"{quoted(pattern)} is in a RooWorkspace or a tree. Parametric and unbinned shapes "
                "cannot be expressed; save the templates as TH1"
            )
        return _KEYWORD.sub(value, line.words[3]), _KEYWORD.sub(value, pattern)

    def _find_file(self, line: Line, file: str) -> Path:
        """The path of a ROOT file that a card names.

        It is looked for next to the card, and then in the current folder. A card may also have been
        written for use in a folder above it, or have been moved. So the longest tail of the path is
        taken next that exists beside the card or above it.
        """
        if "://" in file:
            raise line.error(f"{quoted(file)} is not a local file; copy it next to the card")
        parts, folder = PurePosixPath(file).parts, Path(line.source).parent
        try:
            bases = [folder, *folder.absolute().parents]
            cuts = range(PurePosixPath(file).is_absolute(), len(parts))
            tails = (base.joinpath(*parts[cut:]) for cut in cuts for base in bases)
            found = [path for path in (folder / file, Path(file)) if _is_file(path)]
            moved = None if found else next(filter(_is_file, tails), None)
        except OSError as error:
            raise line.error(f"cannot read {quoted(file)}: {error.strerror}") from None
        if moved:
            warn(f"{line}: there is no file {file}, so {moved} is read in its place.")
            return moved
        if not found:
            raise line.error(f"there is no file {file}, next to the card or in the current folder")
        if not found[0].samefile(found[-1]):
            warn(
                f"{line}: reading {found[0]}. Combine would take the {file} of the current folder."
            )
        return found[0]

    def _open_file(self, line: Line, path: str) -> RootFile:
        """The open file at a path. If too many are open, the least recently used one is closed."""
        if path not in self._open:
            if len(self._open) == _MAX_OPEN_FILES:
                self._open.popitem(last=False)[1].stream.close()
            try:
                self._open[path] = RootFile(path)
            except ImportError:
                advice = "pip install 'pyhf-eft[combine]'"
                raise line.error(f"ROOT files need uproot: {advice}") from None
        self._open.move_to_end(path)
        return self._open[path]

    def _read(self, line: Line, file: str, name: str, with_errors: bool) -> Histogram | None:
        if (line.source, file) not in self._paths:
            self._paths[line.source, file] = str(self._find_file(line, file))
        try:
            found = _contents(
                self._open_file(line, self._paths[line.source, file]), name, with_errors
            )
        except InputError:
            raise
        except Exception as error:  # A damaged file raises whatever its decompressor does.
            cause = getattr(error, "strerror", None) or "it is damaged, or not a ROOT file"
            raise line.error(f"cannot read {quoted(name)} from {file}: {cause}") from error
        if isinstance(found, str):
            raise line.error(f"{quoted(name)} in {file} {found}")
        if found is None:
            return None
        self._numbers += len(found[0])
        if self._numbers > MAX_NUMBERS:
            raise line.error(f"the histograms hold more than the limit of {MAX_NUMBERS:,} bins")
        return Histogram(line, name, *found, float(found[0].sum()))


def _is_file(path: Path) -> bool:
    """Whether a path is a file. One in a folder that we may not enter counts as absent."""
    try:
        return path.is_file()
    except PermissionError:
        return False


def _contents(
    file: RootFile, name: str, with_errors: bool
) -> tuple[Array, Array | None] | str | None:
    """A histogram's values and errors, or a text that says why it cannot be read.

    The result is None if the file has no object of this name.
    """
    key = file.key(name)
    if key is None:
        return None
    if key.fClassName not in HISTOGRAMS:
        return f"is a {key.fClassName}, but only TH1 can be read"
    too_large = f"has more than the limit of {MAX_BINS:,} bins"
    if key.fObjlen > _MAX_OBJECT_BYTES:
        return too_large
    values, squares = values_and_squares(key, file.stream)
    # Without a sum of squared weights, ROOT takes the content as the variance.
    errors = np.sqrt(np.abs(squares if len(squares) else values)) if with_errors else None
    if len(values) > MAX_BINS:
        return too_large
    if not np.isfinite(values).all():
        return f"is not finite in bin {np.flatnonzero(~np.isfinite(values))[0]} (from 0)"
    return values, errors
