"""Attach per-bin terms to a sample, or mark samples as templates."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyhf_eft.build.editing import Spec, editable, find, finish
from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import Array, Monomial, Terms, format_monomial, parse_monomial, parse_terms
from pyhf_eft.workspace import files
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.modifiers import EFT_TYPES
from pyhf_eft.workspace.schema import check_ours, located
from pyhf_eft.workspace.validation import template_monomial

UNITS = ("relative", "events")


def attach(
    workspace: files.Source,
    sample: str,
    terms: files.Source,
    *,
    units: str | None = None,
    channel: str | None = None,
    errors: files.Source | None = None,
    name: str = "eft",
) -> Workspace:
    """Give a sample its terms: ``{monomial: values}``, or that for each channel by name.

    ``units`` is ``"relative"`` to the SM yield or ``"events"``. ``terms`` may also be a terms
    file, ``{"units": ..., "terms": ..., "errors": ...}``, such as :func:`derive` gives.

    The terms become an ``eftscale`` called ``name``, so they share the sample's uncertainties.
    Where the SM yield is 0, a term in events becomes an ``eftterm`` template instead. So does a
    term with Monte Carlo ``errors``, which its template gets as its own ``staterror``.
    """
    spec, original = editable(workspace)
    with located(original.source):
        places = find(spec, sample, channel)
    document = files.read(terms, "terms")
    stated = None if errors is None else files.read(errors, "errors")
    with located(files.label(terms, "terms")):
        if isinstance(document, dict) and isinstance(document.get("units"), str):
            check_ours(document, "termsfile")
            if units not in (None, document["units"]):
                raise InputError(f"/units: the file is in {document['units']!r}, not {units!r}")
            units, stated, document = (
                document["units"],
                stated or document.get("errors"),
                document["terms"],
            )
        if units not in UNITS:
            raise InputError("say whether the units of the terms are 'relative' or 'events'")
        values, widths = (
            _by_channel(document, places),
            _by_channel(stated, places) if stated else {},
        )
        for owner, one in places:
            if owner["name"] in values:
                with located(f"sample {sample!r} in channel {owner['name']!r}"):
                    _attach(
                        owner,
                        one,
                        values[owner["name"]],
                        widths.get(owner["name"], {}),
                        units,
                        name,
                    )
    return finish(spec, original.source)


def mark(
    workspace: files.Source, templates: Mapping[str, str], *, channel: str | None = None
) -> Workspace:
    """Mark samples as interference, square or cross templates: ``{"WW_quad": "cW*cW"}``.

    A template that shared a ``staterror`` with other samples gets its own.
    """
    spec, original = editable(workspace)
    with located(original.source):
        for name, text in templates.items():
            monomial = parse_monomial(text)
            for owner, sample in find(spec, name, channel):
                if template_monomial(sample):
                    raise InputError(
                        f"sample {name!r} in channel {owner['name']!r} is a template already"
                    )
                sample["modifiers"].append(_eftterm(monomial))
                others = [m for s in owner["samples"] if s is not sample for m in s["modifiers"]]
                for modifier in sample["modifiers"]:
                    key = modifier["name"], "staterror"
                    if modifier["type"] == "staterror" and any(
                        (m["name"], m["type"]) == key for m in others
                    ):
                        modifier["name"] += f"_{name}"
    return finish(spec, original.source)


def _by_channel(document: Any, places: list[tuple[Spec, Spec]]) -> dict[str, Terms]:
    sizes = {owner["name"]: len(sample["data"]) for owner, sample in places}
    nested = isinstance(document, dict) and any(isinstance(v, dict) for v in document.values())
    result = {}
    for name, data in (document if nested else dict.fromkeys(sizes, document)).items():
        if name not in sizes:
            raise InputError(f"/{name}: {unknown('channel of this sample', name, sizes)}")
        check_ours(data, "terms", [name] * nested)
        if not nested and len(sizes) > 1 and any(isinstance(v, list) for v in data.values()):
            raise InputError(
                f"the sample is in the channels {', '.join(sizes)}: name one, or give the terms "
                "for each as {channel: {monomial: values}}"
            )
        with located(f"channel {name!r}"):
            result[name] = parse_terms(data, sizes[name])
    return result


def _attach(
    channel: Spec, sample: Spec, terms: Terms, errors: Terms, units: str, name: str
) -> None:
    nominal = np.array(sample["data"], dtype=float)
    # Templates that an earlier call split off are part of this sample's prediction.
    family = [sample] + [
        other
        for other in channel["samples"]
        if other["name"] == f"{sample['name']}_{format_monomial(template_monomial(other))}"
    ]
    present = [m for one in family for m in one["modifiers"] if m["type"] in EFT_TYPES]
    if any(m["name"] == name for m in present):
        raise InputError(
            f"it has terms called {name!r} already. Attach all terms at once; or use another name "
            "for a factor that should multiply them, as decay multiplies production"
        )
    if present and (units == "events" or errors):
        raise InputError(
            "it has EFT terms already, which only relative terms without errors can multiply"
        )
    for monomial in errors.keys() - terms.keys():
        raise InputError(f"there are errors but no values for {format_monomial(monomial)!r}")
    empty, size = nominal == 0, nominal if units == "relative" else np.ones(len(nominal))
    if (units, len(family)) == ("relative", 1) and any(
        np.ptp(values) and values[empty].any() for values in terms.values()
    ):
        warnings.warn(
            f"Sample {sample['name']!r} has no SM yield in channel {channel['name']!r}, bin "
            f"{', '.join(map(str, np.flatnonzero(empty)))}, so relative terms do nothing there. "
            "Give them in events to keep them.",
            InputWarning,
            stacklevel=3,
        )
    scale = {}
    for monomial, values in terms.items():
        events = values * size
        if monomial in errors:
            channel["samples"].append(
                _template(channel, sample, monomial, events, np.abs(errors[monomial] * size))
            )
            continue
        relative = values if units == "relative" else values / np.where(empty, np.inf, nominal)
        scale[format_monomial(monomial)] = (relative + 0.0).tolist()
        if events[empty].any():
            channel["samples"].append(_template(channel, sample, monomial, events * empty, None))
    if scale:
        for one in family:
            one["modifiers"].append({"name": name, "type": "eftscale", "data": scale})


def _template(
    channel: Spec, sample: Spec, monomial: Monomial, events: Array, errors: Array | None
) -> Spec:
    """A template with the relative systematics of its SM sample, but not its Monte Carlo errors."""
    name = f"{sample['name']}_{format_monomial(monomial)}"
    nominal = np.array(sample["data"], dtype=float)
    share = events / np.where(nominal == 0, np.inf, nominal)
    modifiers = [_eftterm(monomial)]
    for modifier in sample["modifiers"]:
        if modifier["type"] == "histosys" and share.any():
            data = {
                k: (events + share * (v - nominal)).tolist() for k, v in modifier["data"].items()
            }
            modifiers.append({**modifier, "data": data})
        elif modifier["type"] in ("normsys", "normfactor", "lumi", "shapefactor"):
            modifiers.append(modifier)
    if errors is not None:
        own = f"staterror_{channel['name']}_{name}"
        modifiers.append(
            {"name": own, "type": "staterror", "data": (errors * (events > 0)).tolist()}
        )
        # pyhf drops a staterror where the yield is not positive, so those bins get a histosys.
        for index in np.flatnonzero((events <= 0) & (errors > 0)):
            step = errors * (np.arange(len(events)) == index)
            data = {"hi_data": (events + step).tolist(), "lo_data": (events - step).tolist()}
            modifiers.append({"name": f"{own}_{index}", "type": "histosys", "data": data})
    return {"name": name, "data": (events + 0.0).tolist(), "modifiers": modifiers}


def _eftterm(monomial: Monomial) -> Spec:
    return {"name": format_monomial(monomial), "type": "eftterm", "data": None}
