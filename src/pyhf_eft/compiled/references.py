"""Hand a named tuple of arrays from one compiled function to the next by its address.

Numba passes a tuple by value, as seven arguments for each array in it. With dozens of arrays
that costs more than a small fit's arithmetic, and most of the time to compile.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from pyhf_eft.compiled.internals import AttributeTemplate, cgutils

_T = TypeVar("_T")


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")

    def field(self, name: str) -> tuple[int, Any]:
        """The position and the type of a field. A named tuple within stays a reference."""
        index = self.target.fields.index(name)
        kind = self.target[index]
        return index, _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return kind.field(name)[1] if name in kind.target.fields else None


@lower_getattr_generic(_Reference)
def _load_field(context: Any, builder: Any, kind: Any, address: Any, name: str) -> Any:
    index, field = kind.field(name)
    pointer = cgutils.gep_inbounds(builder, address, 0, index)
    if isinstance(field, _Reference):
        return pointer
    value = builder.load(pointer)
    value.set_metadata("alias.scope", _field_scope(builder.module))
    return value


def _field_scope(module: Any) -> Any:
    """LLVM's alias scope of all fields of tuples that are passed by reference."""
    domain = module.add_metadata(["pyhf_eft"])
    return module.add_metadata([module.add_metadata(["fields", domain])])


def writes_no_field(instruction: Any) -> None:
    """Tell LLVM that a store goes into an array's data, so that loops need not reload fields."""
    instruction.set_metadata("noalias", _field_scope(instruction.module))


@intrinsic
def _by_reference(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(value)(value), generate


#: ``by_reference(value)`` has the same fields as the tuple. It is valid until the calling function
#: returns.
by_reference: Callable[[_T], _T] = _by_reference
