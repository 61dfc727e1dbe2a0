"""Attach per-bin terms to a sample, or mark samples as templates."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.builders.editing import Spec, as_names, editable, find, finish, settings_of
from pyhf_eft.builders.headings import Choices
from pyhf_eft.builders.layouts import read_terms
from pyhf_eft.builders.normalisation import normalisation
from pyhf_eft.exceptions import InputError, InputWarning, unknown
from pyhf_eft.polynomial import Array, Monomial, Terms, format_monomial, parse_monomial, parse_terms
from pyhf_eft.remarks import LOG
from pyhf_eft.workspace.histfactory import Workspace
from pyhf_eft.workspace.names import listing
from pyhf_eft.workspace.pyhf_model.modifiers import EFT_TYPES, template_monomial
from pyhf_eft.workspace.pyhf_model.staterrors import groups, separate_staterror
from pyhf_eft.workspace.storage import files
from pyhf_eft.workspace.storage.schema import check_ours, located

UNITS = ("relative", "events")
#: The modifier types that a template inherits unchanged from its SM sample.
_INHERITED_TYPES = ("normsys", "normfactor", "lumi", "shapefactor", "lognormal", "ratefactor")


def attach(
    workspace: files.Source,
    sample: str,
    terms: files.Source,
    *,
    units: str | None = None,
    channel: str | Sequence[str] | None = None,
    errors: files.Source | None = None,
    name: str = "eft",
    headings: Mapping[str, str] | None = None,
    skip: str | Sequence[str] = (),
) -> Workspace:
    """Give a sample its per-bin terms.

    The terms become an ``eftscale``, so they share the sample's uncertainties. Where the SM yield
    is 0, a term in events becomes an ``eftterm`` template instead.

    Args:
        workspace: A HistFactory workspace: loaded, a dict, or a file.
        sample: The name of the SM sample.
        terms: ``{monomial: values}`` for all the channels, or that for each by name; a terms file,
            ``{"units": ..., "terms": ..., "errors": ...}``; or a file with either, or a table.
        units: ``"relative"`` to the SM yield, or ``"events"``, unless a terms file says. If that
            has events and their ``sm``, the units say which of the two is to be kept.
        channel: The channel or channels that get the terms; by default all that have the sample.
        errors: Monte Carlo errors, in the form and units of the terms. A term that has them
            becomes a template with its own ``staterror``.
        name: The name of the ``eftscale``. Two with different names multiply.
        headings: The monomial of each heading of a table that does not show it.
        skip: The headings of columns, and the labels of rows, that a table is read without.

    Returns:
        The new workspace. If its POI was no coefficient, the first coefficient replaces it.

    Example:
        >>> stock = {
        ...     "channels": [
        ...         {"name": "SR", "samples": [{"name": "WW", "data": [8], "modifiers": []}]}
        ...     ],
        ...     "observations": [{"name": "SR", "data": [9]}],
        ...     "measurements": [{"name": "fit", "config": {"poi": "", "parameters": []}}],
        ...     "version": "1.0.0",
        ... }
        >>> built = attach(stock, "WW", {"cW": [2], "cW*cW": [4]}, units="events")
        >>> built["channels"][0]["samples"][0]["modifiers"]
        [{'name': 'eft', 'type': 'eftscale', 'data': {'cW': [0.25], 'cW*cW': [0.5]}}]
    """
    spec, original = editable(workspace)
    with located(original.source):
        places = find(spec, sample, channel)
    choices, sm = Choices(headings or {}, as_names(skip)), None
    document = read_terms(terms, "terms", choices)
    error_document = None if errors is None else read_terms(errors, "errors", choices)
    with located(files.label(terms, "terms")):
        wanted = units
        if isinstance(document, dict) and isinstance(document.get("units"), str):
            check_ours(document, "termsfile")
            units, sm = document["units"], document.get("sm")
            sm = np.array(sm, dtype=float) if sm and units == "events" else None
            if wanted not in (None, units) and (sm is None or wanted not in UNITS):
                raise InputError(f"/units: the file is in {units!r}, not {wanted!r}")
            error_document, document = error_document or document.get("errors"), document["terms"]
        if units not in UNITS:
            raise InputError("say whether the units of the terms are 'relative' or 'events'")
        named = channel is not None
        values = _terms_by_channel(document, places)
        term_errors = _terms_by_channel(error_document, places) if error_document else {}
        no_terms = [owner["name"] for owner, _ in places if owner["name"] not in values]
        if named and no_terms:
            raise InputError(f"there are no terms for channel {no_terms[0]!r}")
        if term_errors.keys() - values.keys():
            stray = min(term_errors.keys() - values.keys())
            raise InputError(f"there are errors but no terms for channel {stray!r}")
        for owner, one in places:
            key = owner["name"]
            if key in values:
                with located(f"sample {sample!r} in channel {key!r}"):
                    factor = 1.0 if sm is None else normalisation(sm, one["data"], wanted)
                    scaled, scaled_errors = (
                        {monomial: factor * v for monomial, v in block.get(key, {}).items()}
                        for block in (values, term_errors)
                    )
                    _attach_to_sample(owner, one, scaled, scaled_errors, units, name)
    if units == "events" and sm is None and len(values) > 1 and not named and _is_per_bin(document):
        warnings.warn(
            f"Sample {sample!r} got the same numbers of events in each of {listing(values)}. If "
            "that is meant, name the channels; if not, give relative terms, or terms for each.",
            InputWarning,
            stacklevel=2,
        )
    if no_terms:
        LOG.info(
            f"Sample {sample!r} got terms in {listing(values)}, but none in {listing(no_terms)}, "
            "where it stays as in the SM."
        )
    return finish(spec, original.source)


def mark(
    workspace: files.Source,
    templates: Mapping[str, str],
    *,
    channel: str | Sequence[str] | None = None,
) -> Workspace:
    """Mark samples as interference, square or cross templates.

    A template that shared a ``staterror`` with other samples gets its own. Its other modifiers
    stay, so fix a signal strength that it has.

    Args:
        workspace: A HistFactory workspace: loaded, a dict, or a file.
        templates: The monomial that multiplies each of these samples.
        channel: The channel or channels in which to mark them; by default all that have them.

    Returns:
        The new workspace. If its POI was no coefficient, the first coefficient replaces it.

    Example:
        >>> samples = [{"name": name, "data": [8], "modifiers": []} for name in ("WW", "WW_quad")]
        >>> stock = {
        ...     "channels": [{"name": "SR", "samples": samples}],
        ...     "observations": [{"name": "SR", "data": [9]}],
        ...     "measurements": [{"name": "fit", "config": {"poi": "", "parameters": []}}],
        ...     "version": "1.0.0",
        ... }
        >>> mark(stock, {"WW_quad": "cW*cW"}).model().expected_data([0.5]).tolist()
        [10.0]
    """
    spec, original = editable(workspace)
    taken = {name for name, _ in original.modifiers}
    with located(original.source):
        for name, text in files.read(templates, "templates").items():
            monomial = parse_monomial(text)
            for owner, sample in find(spec, name, channel):
                if template_monomial(sample):
                    raise InputError(
                        f"sample {name!r} in channel {owner['name']!r} is a template already"
                    )
                sample["modifiers"].append(_eftterm(monomial))
                for group in groups([owner]):
                    shared = group.kind == "staterror" and len(group.samples) > 1
                    if shared and sample in group.samples:
                        separate_staterror(sample, group.name, taken, settings_of(spec))
    return finish(spec, original.source)


def _terms_by_channel(document: Any, places: list[tuple[Spec, Spec]]) -> dict[str, Terms]:
    """The terms for each channel, from one block for all channels or from a block for each.

    ``places`` holds the pairs (channel, sample) that may get terms.
    """
    sizes = {owner["name"]: len(sample["data"]) for owner, sample in places}
    nested = isinstance(document, dict) and any(isinstance(v, dict) for v in document.values())
    result = {}
    for name, data in (document if nested else dict.fromkeys(sizes, document)).items():
        if name not in sizes:
            raise InputError(f"/{name}: {unknown('channel of this sample', name, sizes)}")
        check_ours(data, "terms", [name] if nested else [])
        if not nested and _is_per_bin(data) and len(set(sizes.values())) > 1:
            counts = listing(f"{channel} ({size})" for channel, size in sizes.items())
            raise InputError(
                f"one list of values cannot serve channels with different numbers of bins, "
                f"{counts}: name one, or give the terms for each as "
                "{channel: {monomial: values}}"
            )
        with located(f"channel {name!r}"):
            result[name] = parse_terms(data, sizes[name])
    return result


def _is_per_bin(block: Mapping[str, Any]) -> bool:
    return any(isinstance(values, list) for values in block.values())


def _attach_to_sample(
    channel: Spec, sample: Spec, terms: Terms, errors: Terms, units: str, name: str
) -> None:
    """Attach terms to one sample in one channel, in place.

    The terms become the ``eftscale`` called ``name``. A term with errors becomes a template
    instead, and so does the part of a term in the bins without SM yield.
    """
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
    if errors.keys() - terms.keys():
        stray = format_monomial(min(errors.keys() - terms.keys()))
        raise InputError(f"there are errors but no values for {stray!r}")
    empty, size = nominal == 0, nominal if units == "relative" else np.ones(len(nominal))
    if (units, len(family)) == ("relative", 1) and any(
        np.ptp(values) and values[empty].any() for values in terms.values()
    ):
        warnings.warn(
            f"Sample {sample['name']!r} has no SM yield in channel {channel['name']!r}, bin "
            f"{listing(np.flatnonzero(empty))}, so relative terms do nothing there. "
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
        elif modifier["type"] in _INHERITED_TYPES:
            modifiers.append(modifier)
        elif modifier["type"] == "morph":
            raise InputError("a template cannot take over its morphs; give relative terms alone")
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
