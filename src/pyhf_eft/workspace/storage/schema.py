"""Check documents against pyhf's JSON Schema and ours, with one short message per failure."""

from __future__ import annotations

import json
import reprlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import resources
from typing import Any

import jsonschema
import pyhf

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.workspace.storage.documents import pointer

_NUMBER_SCHEMA = {"type": "number"}
#: What a modifier must have before it can be checked against the definition of its own type.
_MODIFIER_OUTLINE = {
    "type": "object",
    "properties": {"name": {"type": "string"}, "type": {"type": "string"}},
    "required": ["name", "type"],
}


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of an input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def check_ours(instance: Any, definition: str, path: Sequence[object] = ()) -> None:
    """Validate against a definition in the package's ``schema.json``."""
    _check(_validator(False, definition), instance, path)


def check_stock(instance: Any, definition: str, path: Sequence[object] = ()) -> None:
    """Validate against a definition in pyhf's schema, such as ``modifier/normsys``."""
    _check(_validator(True, definition), instance, path)


def _fast_items(validator: Any, items: Any, instance: Any, schema: Any) -> Iterator[Any]:
    """JSON Schema's ``items`` keyword, with fast paths for long lists of numbers and modifiers."""
    if isinstance(instance, list):
        if items == _NUMBER_SCHEMA and set(map(type, instance)) <= {int, float}:
            return
        if items == _MODIFIER_OUTLINE and all(map(_has_name_and_type, instance)):
            return
    yield from jsonschema.Draft7Validator.VALIDATORS["items"](validator, items, instance, schema)


def _has_name_and_type(modifier: Any) -> bool:
    return (
        type(modifier) is dict and type(modifier.get("name")) is type(modifier.get("type")) is str
    )


_Validator = jsonschema.validators.extend(jsonschema.Draft7Validator, {"items": _fast_items})


@cache
def _validator(stock: bool, definition: str) -> Any:
    """The validator of one definition in pyhf's schema if ``stock`` is set, and else in ours."""
    if stock:
        schema = pyhf.schema.load_schema(f"{pyhf.schema.version}/defs.json")
    else:
        schema = json.loads(resources.files(__package__).joinpath("schema.json").read_bytes())
    definitions = schema["definitions"]
    root = definitions
    for part in definition.split("/"):
        root = root[part]
    if stock:
        # Modifiers are checked one by one against the definition of their own type, which
        # is faster than pyhf's "any of seven" and can name the cause.
        sample = json.loads(json.dumps(definitions["sample"]))
        sample["properties"]["modifiers"]["items"] = _MODIFIER_OUTLINE
        definitions = {**definitions, "sample": sample}
    return _Validator({**root, "definitions": definitions})


def _check(validator: Any, instance: Any, path: Sequence[object]) -> None:
    """Raise the validator's first error as an :class:`InputError`, shortened and with its place."""
    errors = validator.iter_errors(instance)
    error = next(errors, None)
    if error is None:
        return
    message = error.message.replace(repr(error.instance), reprlib.repr(error.instance), 1)
    if error.validator == "additionalProperties":
        known = error.schema["properties"]
        message = unknown("key", next(key for key in error.instance if key not in known), known)
    raise InputError(f"{pointer([*path, *error.absolute_path])}: {message[:300]}")
