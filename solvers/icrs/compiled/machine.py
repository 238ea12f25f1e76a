"""Machine code, through numba: the searches once for all models, and each model's functions.

A search reaches a model by the addresses of its functions, so its own code can be kept on disk.
"""

import inspect
import math
import zlib
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import casadi as ca
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from ....formulations import moves
from ...dae import newton
from ...dae.graphs import replay
from . import adaptive, grid, paper, past, schedules, shooting, steppers, trials
from .cache import cached

# A longer function would take minutes to compile.
MOST_OPERATIONS = 200_000

# Nothing compiled allocates, so references need no counting; that would double the time taken.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_MODULES = (grid, past, steppers, shooting, schedules, trials, paper, adaptive)
# What the search shares with code that is not compiled.
_SHARED = (moves.move_cost, moves.within_rate, newton.damped_newton)

_DOUBLE, _ARRAY = ir.DoubleType(), types.CPointer(types.float64)
_SIGNATURE = types.void(types.float64, _ARRAY, _ARRAY, _ARRAY)
_ZERO, _ONE = _DOUBLE(0.0), _DOUBLE(1.0)

_linked: dict[Callable, Any] = {}


class CompileError(Exception):
    """A function cannot become machine code."""


class Packed:
    """The shots of all phases, each at a place in memory.

    A tuple of them would need machine code of its own for each number of phases.
    """

    def __init__(self, shots: Sequence[shooting.Shot]) -> None:
        self.shots = tuple(shots)  # their arrays must outlive the copies that point to them
        if Packed not in _linked:
            _linked[Packed] = cached(numba.njit, _entries()[Packed], (numba.typeof(shots[0]),))
        self._copies = [_linked[Packed](shot)[0] for shot in shots]
        self.places = np.array([each.ctypes.data for each in self._copies], dtype=np.intp)


def run_compiled(function: Callable, packed: Packed, grid: Any, search: Any, *more: Any) -> None:
    """Call one of the two searches as machine code: from the disk, or compiled at first use."""
    entries = _entries()
    if shooting.shoot not in _linked:
        place = types.CPointer(numba.typeof(packed.shots[0]))
        kinds = place, numba.typeof(grid), types.float64[::1], types.float64[::1]
        _linked[shooting.shoot] = cached(numba.cfunc, entries[shooting.shoot], types.intp(*kinds))
    # Called by its address, the integrator is not optimised anew within each of its callers.
    arguments = (_linked[shooting.shoot].address, packed.places), grid, search, *more
    if function not in _linked:
        kinds = tuple(map(numba.typeof, arguments))
        _linked[function] = cached(numba.njit, entries[function], kinds, nogil=True)
    _linked[function](*arguments)


@cache
def _entries() -> dict[Callable, Callable]:
    """The functions that are kept on disk, each under the plain function that it stands for."""
    _register()
    # Numba watches only an entry's own file, but it keys the cache by the closure as well.
    shared = [Path(inspect.getfile(module)) for module in (moves, newton)]
    paths = sorted(Path(__file__).parent.glob("*.py")) + shared
    sources = b"".join(path.read_bytes() for path in paths)
    version = 1 + zlib.crc32(sources)

    def pack(shot: Any) -> tuple:
        room = np.empty(_size(shot) // 8 + 1, np.int64)
        _store(shot, room)
        return room, version

    def shoot(place: Any, grid: Any, point: Any, outcome: Any) -> int:
        return version if _shoot_at(place, grid, point, outcome) else 0

    def adaptively(shot: Any, grid: Any, search: Any, rng: Any, until: int) -> int:
        adaptive.search_adaptively(shot, grid, search, rng, until)
        return version

    def as_published(shot: Any, grid: Any, search: Any, rng: Any, until: int, rules: Any) -> int:
        paper.search_as_published(shot, grid, search, rng, until, rules)
        return version

    return {
        Packed: pack,
        shooting.shoot: shoot,
        adaptive.search_adaptively: adaptively,
        paper.search_as_published: as_published,
    }


def compile_model(function: ca.Function) -> Any:
    """`function(t, y, arguments)` as machine code, at `.address` for as long as it is kept."""
    if numba.config.DISABLE_JIT:
        raise CompileError("numba's compiler is turned off")
    if function.n_instructions() > MOST_OPERATIONS:
        raise CompileError(f"the model has more than {MOST_OPERATIONS} operations")
    return _compile(function.serialize())


@lru_cache(maxsize=96)
def _compile(text: str) -> Any:
    function = ca.Function.deserialize(text)
    for k in range(function.n_instructions()):
        if function.instruction_id(k) not in _KNOWN:
            raise CompileError(f"CasADi's operation {function.instruction_id(k)} is not known")

    # Going straight to LLVM skips type inference, which takes seconds on a long function.
    @intrinsic
    def body(_: Any, t: Any, y: Any, arguments: Any, out: Any) -> tuple:
        return _SIGNATURE, partial(_emit, function)

    def wrapper(t: Any, y: Any, arguments: Any, out: Any) -> None:
        body(t, y, arguments, out)

    return numba.cfunc(_SIGNATURE)(wrapper)


def _emit(function: ca.Function, context: Any, builder: Any, _: Any, given: tuple) -> Any:
    def place(argument: int, k: int) -> Any:
        return builder.gep(given[argument], [ir.IntType(64)(k)])

    def load(argument: int, k: int) -> Any:
        return builder.load(place(argument, k)) if argument else given[0]

    def apply(operation: int, *operands: Any) -> Any:
        if operation in _PLAIN:
            return _PLAIN[operation](builder, *operands)
        signature = types.float64(*[types.float64] * len(operands))
        return context.get_function(_LIBRARY[operation], signature)(builder, operands)

    for k, output in enumerate(replay(function, load, _DOUBLE, apply)):
        builder.store(output, place(3, k))
    return context.get_dummy_value()


def _compare(relation: str) -> Callable:
    return lambda b, x, y: b.uitofp(b.fcmp_ordered(relation, x, y), _DOUBLE)


def _builtin(name: str) -> Callable:
    def emit(b: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
        return b.call(b.module.declare_intrinsic(f"llvm.{name}", [_DOUBLE], kind), operands)

    return emit


def _true(b: Any, x: Any) -> Any:
    return b.fcmp_unordered("!=", x, _ZERO)


_NAMES = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh fabs copysign"
_LIBRARY = {getattr(ca, f"OP_{name.upper()}"): getattr(math, name) for name in _NAMES.split()}
_PLAIN: dict[int, Callable] = {
    ca.OP_ASSIGN: lambda b, x: x,
    ca.OP_ADD: lambda b, x, y: b.fadd(x, y),
    ca.OP_SUB: lambda b, x, y: b.fsub(x, y),
    ca.OP_MUL: lambda b, x, y: b.fmul(x, y),
    ca.OP_DIV: lambda b, x, y: b.fdiv(x, y),
    ca.OP_NEG: lambda b, x: b.fneg(x),
    ca.OP_SQ: lambda b, x: b.fmul(x, x),
    ca.OP_TWICE: lambda b, x: b.fadd(x, x),
    ca.OP_INV: lambda b, x: b.fdiv(_ONE, x),
    ca.OP_POW: _builtin("pow"),
    ca.OP_CONSTPOW: _builtin("pow"),
    ca.OP_FLOOR: _builtin("floor"),
    ca.OP_CEIL: _builtin("ceil"),
    ca.OP_FMIN: _builtin("minnum"),
    ca.OP_FMAX: _builtin("maxnum"),
    ca.OP_LT: _compare("<"),
    ca.OP_LE: _compare("<="),
    ca.OP_EQ: _compare("=="),
    ca.OP_NE: _compare("!="),
    ca.OP_NOT: lambda b, x: b.select(_true(b, x), _ZERO, _ONE),
    ca.OP_AND: lambda b, x, y: b.uitofp(b.and_(_true(b, x), _true(b, y)), _DOUBLE),
    ca.OP_OR: lambda b, x, y: b.uitofp(b.or_(_true(b, x), _true(b, y)), _DOUBLE),
    ca.OP_SIGN: lambda b, x: b.fsub(_compare(">")(b, x, _ZERO), _compare("<")(b, x, _ZERO)),
    ca.OP_IF_ELSE_ZERO: lambda b, x, y: b.select(_true(b, x), y, _ZERO),
}
_KNOWN = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, *_LIBRARY, *_PLAIN}


@intrinsic
def _call(_: Any, address: Any, t: Any, y: Any, arguments: Any, out: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, given: tuple) -> Any:
        arrays = zip(signature.args[2:], given[2:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        kind = ir.FunctionType(ir.VoidType(), [_DOUBLE, *[pointer.type for pointer in data]])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), [given[1], *data])
        return context.get_dummy_value()

    return types.void(types.intp, types.float64, y, arguments, out), emit


@intrinsic
def _shoot(_: Any, address: Any, shot: Any, grid: Any, point: Any, outcome: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, given: tuple) -> Any:
        arguments = [builder.inttoptr(given[1], ir.IntType(8).as_pointer()), *given[2:]]
        kind = ir.FunctionType(given[0].type, [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(given[0], kind.as_pointer()), arguments)

    return types.intp(types.intp, types.intp, grid, point, outcome), emit


@intrinsic
def _size(_: Any, value: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, given: tuple) -> Any:
        return context.get_constant(types.intp, context.get_abi_sizeof(given[0].type))

    return types.intp(value), emit


@intrinsic
def _store(_: Any, value: Any, room: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, given: tuple) -> Any:
        data = context.make_array(room)(context, builder, given[1]).data
        builder.store(given[0], builder.bitcast(data, given[0].type.as_pointer()))
        return context.get_dummy_value()

    return types.void(value, room), emit


@intrinsic
def _load(_: Any, place: Any) -> tuple:
    def emit(context: Any, builder: Any, signature: Any, given: tuple) -> Any:
        kind = context.get_value_type(place.dtype)
        return builder.load(builder.bitcast(given[0], kind.as_pointer()))

    return place.dtype(place), emit


def _shoot_at(place: Any, grid: Any, point: Any, outcome: Any) -> bool:
    """`shooting.shoot` for the shot at a place in memory. Only compiled code can."""
    raise NotImplementedError


@cache
def _register() -> None:
    """Let compiled code call the search's plain functions, and give it the two it lacks."""

    def call(address: Any, t: Any, y: Any, arguments: Any, out: Any) -> None:
        _call(address, t, y, arguments, out)

    def integrate(shot: Any, phase: Any, grid: Any, point: Any, outcome: Any) -> bool:
        return _shoot(shot[0], shot[1][phase], grid, point, outcome) != 0

    def shoot_at(place: Any, grid: Any, point: Any, outcome: Any) -> bool:
        return shooting.shoot(_load(place), grid, point, outcome)

    for shared in _SHARED:
        register_jitable(**_INNER)(shared)
    special: dict[Any, Callable] = {steppers.call: call, trials.integrate: integrate}
    overload(_shoot_at, jit_options=_INNER, strict=False)(lambda *_: shoot_at)
    for module in _MODULES:
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function in special and function.__module__ == module.__name__:
                body = special[function]
                overload(function, jit_options=_INNER, strict=False)(lambda *_, body=body: body)
            elif function.__module__ == module.__name__:
                register_jitable(**_INNER)(function)
