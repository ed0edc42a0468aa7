"""Vectors of eight doubles for numba, read and written by address.

Runs of lanes are short, and LLVM's own vectoriser spends them on overlap checks and scalar tails.
LLVM lowers these vectors to whatever the processor has.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from mdp_core.runtime.jit import COMPILED

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_I32 = ir.IntType(32)
_ORDERED = "nnan", "nsz"


class _Doubles(types.Type):
    pass


doubles = _Doubles("doubles")


@register_model(_Doubles)
class _DoublesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any):
        super().__init__(manager, numba_type, _VECTOR)


def _emit(signature: Any, write: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return write(builder, *arguments)

    return signature, generate


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, _VECTOR.as_pointer()), align=8, typ=_VECTOR)


def _store(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.inttoptr(address, _VECTOR.as_pointer()), align=8)


def _shuffle(builder: Any, a: Any, b: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, WIDTH), places))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _I32(0)), empty, [0] * WIDTH)


def _call(name: str, flags: tuple[str, ...], builder: Any, *values: Any) -> Any:
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, values, fastmath=flags)


def _of_two(name: str, plain: Callable[..., Any]) -> Any:
    def typed(context: Any, a: Any, b: Any) -> Any:
        return _emit(types.float64(types.float64, types.float64), partial(_call, name, _ORDERED))

    return intrinsic(typed) if COMPILED else plain


# For single doubles without nan. In a loop, `min` becomes a comparison and a slow masked store.
lesser, greater = _of_two("llvm.minnum.f64", min), _of_two("llvm.maxnum.f64", max)


@intrinsic
def floats(context: Any, address: Any) -> Any:
    """The address as a pointer to single doubles."""
    pointer = ir.DoubleType().as_pointer()
    return _emit(types.CPointer(types.float64)(types.int64), lambda b, at: b.inttoptr(at, pointer))


@intrinsic
def splat(context: Any, value: Any) -> Any:
    return _emit(doubles(types.float64), _splat)


@intrinsic
def load(context: Any, address: Any) -> Any:
    return _emit(doubles(types.int64), _load)


@intrinsic
def store(context: Any, address: Any, vector: Any) -> Any:
    return _emit(types.void(types.int64, doubles), _store)


@intrinsic
def multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    return _emit(doubles(doubles, doubles, doubles), partial(_call, "llvm.fmuladd.v8f64", ()))


@intrinsic
def minimum(context: Any, a: Any, b: Any) -> Any:
    """For vectors without nan."""
    return _emit(doubles(doubles, doubles), partial(_call, "llvm.minnum.v8f64", _ORDERED))


@intrinsic
def transpose(context: Any, source: Any, source_step: Any, target: Any, target_step: Any) -> Any:
    """Copy an 8 × 8 tile, rows to columns. A step is the bytes from one row to the next."""

    def write(builder: Any, source: Any, source_step: Any, target: Any, target_step: Any) -> None:
        def row(base: Any, step: Any, k: int) -> Any:
            return builder.add(base, builder.mul(step, step.type(k)))

        rows = [_load(builder, row(source, source_step, k)) for k in range(WIDTH)]
        for bit in (1, 2, 4):  # swap that bit of the row's number with that of the column's
            low = [j + WIDTH - bit if j & bit else j for j in range(WIDTH)]
            for k in (k for k in range(WIDTH) if not k & bit):
                pair = rows[k], rows[k + bit]
                rows[k] = _shuffle(builder, *pair, low)
                rows[k + bit] = _shuffle(builder, *pair, [j + bit for j in low])
        for k in range(WIDTH):
            _store(builder, row(target, target_step, k), rows[k])

    return _emit(types.void(*[types.int64] * 4), write)
