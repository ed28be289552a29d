"""Eight float64 lanes as one value, for the one loop where the compiler's own choice is slow.

LLVM splits the operations to fit whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES = 8

_numba: Any = extending
_cgutils: Any = cgutils
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


def _model(manager: Any, numba_type: Any) -> Any:
    return _numba.models.PrimitiveModel(manager, numba_type, _VECTOR)


_numba.register_model(_Lanes)(_model)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _load(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp), generate


def _store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _LANES), generate


def _splat(_: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), values[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _LANES(types.float64), generate


def _multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fadd(builder.fmul(*values[:2], flags=_FLAGS), values[2], flags=_FLAGS)

    return _LANES(_LANES, _LANES, _LANES), generate


def _total(_: Any, lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector = values[0]
        for distance in (4, 2, 1):
            partners = ir.VectorType(ir.IntType(32), LANES)([i ^ distance for i in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
        return vector

    return _LANES(_LANES), generate


load: Any = _numba.intrinsic(_load)
"""load(array, offset): from a C-contiguous array, counted in elements. Bounds are not checked."""
store: Any = _numba.intrinsic(_store)
"""store(array, offset, lanes)"""
splat: Any = _numba.intrinsic(_splat)
"""splat(value): the value in every lane."""
multiply_add: Any = _numba.intrinsic(_multiply_add)
"""multiply_add(left, right, addend)"""
total: Any = _numba.intrinsic(_total)
"""total(lanes): their sum, in every lane."""
