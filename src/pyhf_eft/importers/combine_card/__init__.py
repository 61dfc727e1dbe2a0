"""Import a datacard of CMS Combine as a workspace.

``text`` parses the datacard into a ``Card``, and ``histograms`` reads its ROOT files. One of the
physics ``models`` then gives the scale of each process. ``channels`` builds the samples from those,
and ``measurement`` sets the POI and the ranges.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, cast

import pyhf

from pyhf_eft.builders.editing import as_names
from pyhf_eft.builders.settings import with_settings
from pyhf_eft.exceptions import InputError
from pyhf_eft.importers.combine_card.channels import read_channels
from pyhf_eft.importers.combine_card.histograms.shapes import Shapes
from pyhf_eft.importers.combine_card.measurement import measurement
from pyhf_eft.importers.combine_card.models.higgs_pairs import higgs_pairs
from pyhf_eft.importers.combine_card.models.interference import interference
from pyhf_eft.importers.combine_card.models.physics import Physics, signal_strengths
from pyhf_eft.importers.combine_card.models.quadratic_templates import (
    anomalous_couplings,
    has_anomalous_couplings,
    top_eft,
)
from pyhf_eft.importers.combine_card.text.card import Card
from pyhf_eft.importers.combine_card.text.parser import Cards, read_cards
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.storage import files


def combine(
    card: Cards,
    *,
    scaling: files.Source | None = None,
    mass: float | str | None = None,
    signals: Mapping[str, str] | None = None,
    freeze: str | Sequence[str] = (),
    bounds: Mapping[str, Sequence[float]] | None = None,
) -> Workspace:
    """Read a counting or template datacard of CMS Combine, with the same likelihood.

    The coefficients come from ``scaling``, or from processes that are named for
    AnalyticAnomalousCoupling, TopEFT or Higgs pair production. Without those, the POI is the
    signal strength ``r``.

    Args:
        card: The file, or ``"-"`` for standard input. Its ROOT files need the ``combine`` extra.
            Several are joined as by ``combineCards.py``: a list of files gets the labels ``ch1``,
            ``ch2`` and so on, and a dict has the label of each.
        scaling: The JSON file of an InterferenceModel, or its content.
        mass: What ``$MASS`` stands for.
        signals: The signal strength of the processes that match each shell-style pattern,
            ``PROCESS`` or ``BIN/PROCESS``, in place of ``r``. The first is the POI. Any other
            signal stays at its rate in the card.
        freeze: The groups, nuisance parameters and signal strengths to fix at their nominal values.
            The Monte Carlo errors are the group ``"autoMCStats"``.
        bounds: ``(low, high)`` for each of these parameters, in place of Combine's range.

    Returns:
        The workspace. An ``InputWarning`` reports what was left out or changed. Anything that a
        workspace cannot express raises an ``InputError`` that names the line.

    Example:
        >>> import pathlib, tempfile
        >>> text = '''
        ... bin          SR
        ... observation  12
        ... bin          SR   SR              SR
        ... process      sm   sm_lin_quad_cW  quad_cW
        ... process      0    1               2
        ... rate         10   13              2
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "card.txt").write_text(text)
        ...     workspace = combine(pathlib.Path(folder, "card.txt"))
        >>> workspace.coefficients, workspace.model().expected_data([2.0]).tolist()
        (['cW'], [20.0])
    """
    parsed = read_cards(card)
    physics = _choose_physics_model(parsed, scaling, signals)
    frozen = as_names(freeze)
    if signals and "r" in physics.bounds and "r" not in signals.values():
        # Combine's multiSignalModel holds the signals that no pattern names at 1.
        frozen.append("r")
    with closing(Shapes(parsed, _mass_text(mass))) as shapes:
        channels, observations = read_channels(parsed, shapes, physics)
    spec: dict[str, Any] = {"channels": channels, "observations": observations}
    spec["measurements"] = [measurement(parsed, physics, spec, frozen)]
    workspace = Workspace(spec | {"version": pyhf.schema.version}, source=parsed.source)
    return cast(Workspace, with_settings(workspace, bounds=bounds)) if bounds else workspace


def _choose_physics_model(
    card: Card, scaling: files.Source | None, signals: Mapping[str, str] | None
) -> Physics:
    """The physics model that the options, or else the names of the processes, call for."""
    if signals and (scaling is not None or has_anomalous_couplings(card)):
        raise card.process_line.error("a card with EFT terms has no signal strengths to name")
    if has_anomalous_couplings(card):
        if scaling is not None:
            raise card.process_line.error("these processes are EFT templates, so give no scaling")
        return anomalous_couplings(card)
    if scaling is not None:
        return interference(card, scaling)
    if signals:
        return signal_strengths(card, signals)
    return top_eft(card) or higgs_pairs(card) or signal_strengths(card, {})


def _mass_text(mass: float | str | None) -> str | None:
    """The mass as Combine spells it in ``$MASS``: 125 and 125.0 are both ``125``."""
    if mass is None:
        return None
    try:
        return repr(float(mass)).removesuffix(".0")
    except (TypeError, ValueError):
        raise InputError(f"the mass must be a number, not {mass!r}") from None
