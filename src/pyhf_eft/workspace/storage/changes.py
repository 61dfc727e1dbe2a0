"""The record of how a model was changed, such as "stat. only", which its results repeat.

Each change is an entry in a measurement's ``parameters`` that has only a name. pyhf ignores an
entry that names no parameter, so stock pyhf can still read the workspace. The record follows the
settings through files, patches and combinations.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

#: An entry of ``parameters`` records a change if its name starts with this.
_PREFIX = "changed: "
#: Changes are listed in this order of their first words, whatever order they were made in.
_ORDER = ("linear", "stat.", "fixed", "without")


def record(spec: dict[str, Any], change: str) -> None:
    """Note a change in every measurement of a workspace, or in a Gaussian measurement."""
    entry = {"name": _PREFIX + change}
    for config in [one["config"] for one in spec.get("measurements", [])] or [spec]:
        if entry not in config.setdefault("parameters", []):
            config["parameters"].append(dict(entry))


def forget(config: dict[str, Any], change: str) -> None:
    """Take a change out of one measurement's record."""
    config["parameters"] = [
        one for one in config["parameters"] if one != {"name": _PREFIX + change}
    ]


def is_record(setting: Mapping[str, Any]) -> bool:
    """Whether an entry of ``parameters`` records a change, as opposed to setting a parameter."""
    return len(setting) == 1 and setting["name"].startswith(_PREFIX)


def changes_of(model: Any) -> tuple[str, ...]:
    """The recorded changes of a model, and its floor on the yields if it has one."""
    settings: Iterable[Mapping[str, Any]] = model.spec.get("parameters", [])
    found = [setting["name"].removeprefix(_PREFIX) for setting in settings if is_record(setting)]
    floor = getattr(getattr(model, "main_model", None), "clip_bin_data", None)
    return in_order([*found, *([] if floor is None else [f"floor {floor:g}"])])


def in_order(changes: Iterable[str]) -> tuple[str, ...]:
    """The distinct changes, in the order in which results list them."""
    return tuple(
        sorted(
            dict.fromkeys(changes), key=lambda one: [*map(one.startswith, _ORDER), True].index(True)
        )
    )
