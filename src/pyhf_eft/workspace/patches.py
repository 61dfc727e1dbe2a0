"""Apply JSON Patches and the members of pyhf PatchSets."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

import jsonpatch
import pyhf

from pyhf_eft.exceptions import InputError, unknown
from pyhf_eft.workspace.pyhf_model.model import PYHF_ERRORS
from pyhf_eft.workspace.storage import documents, files
from pyhf_eft.workspace.storage.schema import check_stock, located


def is_patch(document: Any) -> bool:
    """Whether a file's content is a JSON Patch or a PatchSet."""
    return isinstance(document, list) or (isinstance(document, dict) and "patches" in document)


def apply_patch(document: Any, patch: Any, name: str = "patch") -> tuple[Any, str]:
    """A patched copy of the document, and the name of the patch in messages.

    ``patch`` is a file or its content, a ``jsonpatch.JsonPatch``, a PatchSet with one member, or a
    pair of a PatchSet and the member's name or values. The text ``"file:member"`` stands for such a
    pair.
    """
    key = None
    if isinstance(patch, tuple) and len(patch) == 2 and not isinstance(patch[1], dict):
        patch, key = patch
    elif isinstance(patch, str) and ":" in patch and not os.path.exists(patch):
        path, _, member = patch.rpartition(":")
        if os.path.exists(path):
            patch, key = path, member
    name = files.label(patch, name)
    if isinstance(patch, jsonpatch.JsonPatch):
        patch = patch.patch
    content = patch if isinstance(patch, pyhf.PatchSet) else files.read(patch, name)
    with located(name):
        if isinstance(content, list):
            if key is not None:
                raise InputError(f"this is a single patch, so it has no member {key!r}")
            return _apply_operations(document, content), name
        return _apply_operations(
            document, files.read(_patchset_member(content, key, document).patch)
        ), name


def _patchset_member(content: Any, key: Any, document: Any) -> Any:
    """The member of a PatchSet that ``key`` names, after verifying the document's digest."""
    if not isinstance(content, pyhf.PatchSet) and not is_patch(content):
        raise InputError("neither a JSON Patch (a list of operations) nor a pyhf PatchSet")
    try:
        if not isinstance(content, pyhf.PatchSet):
            check_stock(content, "patchset")
            content = pyhf.PatchSet(content)
        _verify_digest(content, document)
    except PYHF_ERRORS as error:
        raise InputError(f"the PatchSet does not apply: {error}") from None
    names = [member.name for member in content]
    if key is None and len(names) > 1:
        raise InputError(f"the PatchSet has {len(names)} patches; name one, as FILE:{names[0]}")
    wanted = documents.plain(key)
    for member in content:
        if wanted in (None, *documents.plain([member.name, member.values])):
            return member
    raise InputError(unknown("patch", key, names))


def _verify_digest(patchset: Any, document: Any) -> None:
    """Check the PatchSet's digest against the document, in any Unicode normal form.

    The digest was made from the names as they were stored, and loading may have normalised them.
    """
    for form in (None, "NFC"):
        with suppress(pyhf.exceptions.PatchSetVerificationError):
            patchset.verify(documents.plain(document, form))
            return
    patchset.verify(documents.plain(document, "NFD"))


def _apply_operations(document: Any, operations: list[Any]) -> Any:
    """Apply a JSON Patch to a copy of the document, within the limit on copied values."""
    document = files.read(document)
    copies = 0
    for index, operation in enumerate(operations):
        if not isinstance(operation, dict) or not {"op", "path"} <= operation.keys():
            raise InputError(f"/{index}: a patch operation needs 'op' and 'path'")
        try:
            if operation["op"] == "copy":
                copies += _memory_size(jsonpatch.JsonPointer(operation["from"]).resolve(document))
            if copies <= documents.MAX_COPIES:
                document = jsonpatch.apply_patch(document, [operation], in_place=True)
        except (
            jsonpatch.JsonPatchException,
            jsonpatch.JsonPointerException,
            TypeError,
            LookupError,
            ValueError,
            RecursionError,
        ) as error:
            # The library's messages may quote the whole document.
            cause = str(error).split(" in {")[0][:200]
            raise InputError(
                f"/{index}: the patch does not apply ({operation['op']} {operation['path']}): "
                + cause
            ) from None
        if copies > documents.MAX_COPIES:
            raise InputError(
                f"/{index}: copies more than the limit of {documents.MAX_COPIES} values"
            )
    return document


def _memory_size(value: Any) -> int:
    """The rough memory of a value, in units of one number. An empty list or dict counts as ten."""
    if isinstance(value, dict):
        value = list(value.values())
    return 10 + sum(map(_memory_size, value)) if isinstance(value, list) else 1
