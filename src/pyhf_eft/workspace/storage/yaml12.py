"""Parse YAML 1.2's core schema with PyYAML's parser, within the limits on size.

ruamel.yaml would be seven times slower without its optional C extension, and departs from the
core schema where it matters here: it reads the bin label ``0_60`` as the number 60.
"""

from __future__ import annotations

import re
from typing import Any

import yaml

from pyhf_eft.exceptions import InputError
from pyhf_eft.workspace.storage import documents

#: PyYAML's faster C parser is used if it is installed.
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG_PREFIX = "tag:yaml.org,2002:"
#: Each type of scalar, its spellings, and the characters with which they can start.
_SCALARS = [
    ("null", r"~|null|Null|NULL|", ["~", "n", "N", ""]),
    ("bool", r"true|True|TRUE|false|False|FALSE", "tTfF"),
    ("int", r"[-+]?(0|[1-9][0-9]{0,17})|0o[0-7]+|0x[0-9a-fA-F]+", "-+0123456789"),
    ("float", r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?", "-+.0123456789"),
    ("float", r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)", "-+."),
    ("merge", r"<<", "<"),
]


def parse(text: str) -> Any:
    """Parse text that holds one YAML document. Keys are always read as text."""
    try:
        return _Loader(text).get_single_data()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        raise InputError(f"{place}not valid JSON or YAML: {error.problem}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise InputError(f"not valid JSON or YAML: {' '.join(str(error).split())}") from None


class _Loader(yaml.composer.Composer, yaml.constructor.SafeConstructor, yaml.resolver.BaseResolver):
    """A safe YAML loader that limits nesting and aliases, and notes repeated keys."""

    def __init__(self, text: str) -> None:
        yaml.composer.Composer.__init__(self)
        yaml.constructor.SafeConstructor.__init__(self)
        yaml.resolver.BaseResolver.__init__(self)
        parser: Any = _PARSER(text)
        self.check_event = parser.check_event
        self.peek_event = parser.peek_event
        self.get_event = parser.get_event
        self._depth = self._written = self._copied = 0
        #: How many values each anchored node expands to.
        self._sizes: dict[yaml.Node | None, int] = {}

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        """Bound nesting and the expansion of aliases before anything is built."""
        event = self.peek_event()
        if isinstance(event, yaml.AliasEvent):
            node = super().compose_node(parent, index)
            self._copied += self._sizes.get(node, 1)
            if self._copied > documents.MAX_COPIES:
                raise InputError(
                    f"YAML aliases expand beyond the limit of {documents.MAX_COPIES} values"
                )
            return node
        if self._depth > documents.MAX_NESTING_DEPTH:
            raise InputError(documents.TOO_DEEP_MESSAGE)
        self.anchors.pop(event.anchor, None)  # An anchor may be defined again.
        before = self._written + self._copied
        self._written += 1
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if event.anchor:
            self._sizes[node] = self._written + self._copied - before
        return node

    def construct_checked_mapping(self, node: yaml.MappingNode) -> dict[Any, Any]:
        """Build a mapping, and note a repeated key. Overriding a key from ``<<`` is no repeat."""
        own = sum(key.tag != f"{_TAG_PREFIX}merge" for key, _ in node.value)
        self.flatten_mapping(node)
        pairs = [
            (self.construct_scalar(key), self.construct_object(value, deep=True))
            for key, value in node.value
        ]
        merged = len(pairs) - own
        result = documents.mapping(pairs[merged:])
        return (
            result
            if isinstance(result, documents.RepeatedKeyMapping)
            else dict(pairs[:merged]) | result
        )


for _type, _pattern, _first in _SCALARS:
    _Loader.add_implicit_resolver(
        _TAG_PREFIX + _type, re.compile(rf"(?:{_pattern})\Z"), list(_first)
    )
_Loader.add_constructor(f"{_TAG_PREFIX}map", _Loader.construct_checked_mapping)  # type: ignore[type-var]
