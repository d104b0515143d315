"""From one lane's jaxpr to a program: its arguments, its calls and loops, and which arrays are updated in place."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from upo_jax.backend import jaxprs
from upo_jax.backend.expansions import expansion
from upo_jax.backend.fused import arrays, buffers, indexing, numbers
from upo_jax.backend.fused.buffers import Array, Buffer, Contents, Filled, Size, in_registers, is_small, packed
from upo_jax.backend.fused.numbers import Complex, Number
from upo_jax.backend.fused.program import BOOL, I64, MOST_OPERATIONS, Memory, Program, Unsupported, Value

# How an argument is passed: as the number of the lane or of its vector's first, as words, as one array for all lanes,
# or with a row for each.
LANE, LEADER, WORDS, SHARED, EACH = "lane", "leader", "words", "shared", "each"

_RESHAPES = ("squeeze", "reshape", "broadcast_in_dim", "copy", "copy_p", "stop_gradient")


class Signature(NamedTuple):
    """A kernel's words are its lengths, then its arguments or their addresses, and then its results' addresses."""

    lengths: tuple[str, ...]  # the names of the axes whose sizes are given at the launch
    passing: tuple[str, ...]


def lowered(closed: ClosedJaxpr, signature: Signature, library: bool) -> Program:
    """Return the program of a jaxpr, or raise Unsupported."""
    copies: set[int] = set()
    while True:
        try:
            return _Lowering(signature, library, copies).kernel(closed)
        except buffers.Overwritten as conflict:
            copies.add(conflict.args[0])


def _flat(values: Sequence[np.ndarray]) -> list[Value]:
    return [part for array in values for number in array.flat for part in numbers.parts(number)]


def _unflat(parts: Iterator[Value], aval: Any) -> np.ndarray:
    found = [Complex(next(parts), next(parts)) if aval.dtype.kind == "c" else next(parts) for _ in range(aval.size)]
    return packed(found, aval.shape)


class _Lowering:
    """Buffers are updated in place, unless that has been seen to spoil a later read: then it is among the `copies`."""

    def __init__(self, signature: Signature, library: bool, copies: set[int]) -> None:
        self._program, self._passing, self._copies, self._updates = (
            Program(library, len(signature.lengths)),
            signature.passing,
            copies,
            0,
        )
        self._lengths = {name: self._program.word() for name in signature.lengths}
        self._own: set[Memory] = set()  # what the innermost loop carries, and so may update

    def kernel(self, closed: ClosedJaxpr) -> Program:
        arguments = [self._argument(aval, passing) for aval, passing in zip(closed.in_avals, self._passing)]
        outputs = [self._given("output", aval, each=True) for aval in closed.out_avals]
        for output, result in zip(outputs, self._run(closed, arguments)):
            output.assign(result)
        return self._program

    def _argument(self, aval: Any, passing: str) -> Array:
        if passing in (LANE, LEADER):
            return packed([(self._program.lane if passing == LANE else self._program.leader).to(aval.dtype)], ())
        if passing == WORDS:
            return _unflat(iter(lambda: self._program.word(numbers.real_type(aval.dtype)), None), aval)
        return self._given("input", aval, each=passing == EACH)

    def _given(self, kind: str, aval: Any, each: bool) -> Buffer:
        program = self._program
        memory = Memory(kind, numbers.real_type(aval.dtype), program.word(), program.entry)
        buffer = Buffer(memory, program.constant(0, I64), self._shape(aval.shape), aval.dtype, Contents())
        return Buffer(memory, program.lane * buffer.size, buffer.shape, aval.dtype, Contents()) if each else buffer

    def _shape(self, shape: Sequence[Any]) -> tuple[Size, ...]:
        return tuple(int(size) if isinstance(size, int | np.integer) else self._lengths[str(size)] for size in shape)

    def _run(self, body: ClosedJaxpr | Jaxpr, operands: Sequence[Array]) -> list[Array]:
        return jaxprs.walk(body, operands, self._applied, functools.partial(buffers.constant, self._program))

    def _applied(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Array]:
        name, avals = eqn.primitive.name, jaxprs.avals(eqn.outvars)
        if (call := jaxprs.called(eqn, operands)) is not None:
            return self._run(*call)
        if name not in numbers.RULES["f"] and (body := expansion(eqn)) is not None:
            return self._run(body, operands)
        if name in ("while", "scan", "cond"):
            return getattr(self, f"_{name}")(eqn, operands)
        if not avals:
            raise Unsupported(f"the operation {name}")
        for aval in avals:
            numbers.real_type(getattr(aval, "dtype", None))
        if (result := self._in_memory(eqn, operands, self._shape(avals[0].shape), avals[0].dtype)) is not None:
            return [result]
        if any(not isinstance(size, int) or size > MOST_OPERATIONS for size in (math.prod(a.shape) for a in avals)):
            raise Unsupported("its size")
        kind = jaxprs.avals(eqn.invars)[0].dtype.kind if operands else ""
        if rule := numbers.RULES.get(kind, {}).get(name):
            options = {key: value for key, value in eqn.params.items() if key in numbers.PARAMETERS}
            if eqn.params.get("out_dtype") not in (None, jaxprs.avals(eqn.invars)[0].dtype):
                raise Unsupported(f"the operation {name} into another type")
            return [arrays.each(functools.partial(rule, **options), *map(in_registers, operands))]
        if (whole := arrays.Rules(self._program, avals[0].dtype).named(name)) is None:
            raise Unsupported(f"the operation {name}" + " on complex numbers" * (name in numbers.RULES["f"]))
        results = whole(*map(in_registers, operands), **eqn.params)
        return [np.asarray(part, object) for part in (results if eqn.primitive.multiple_results else [results])]

    def _in_memory(self, eqn: JaxprEqn, operands: list[Any], shape: tuple[Size, ...], dtype: np.dtype) -> Array | None:
        """Return the result of an operation that may leave an array in memory; None for any other."""
        name, program = eqn.primitive.name, self._program
        if name == "dim_as_value":
            return packed([program.constant(0, I64) + self._shape([eqn.params["dim"]])[0]], ())
        if name == "empty":
            return (
                in_registers(Filled(numbers.constant(program, 0, dtype), shape))
                if is_small(shape)
                else Filled(None, shape)
            )
        if name == "broadcast_in_dim" and operands[0].shape == () and not is_small(shape):
            return Filled(in_registers(operands[0]).item(), shape)
        transposed = name == "reshape" and eqn.params["dimensions"] is not None
        if name in _RESHAPES and not isinstance(operands[0], np.ndarray) and not transposed:
            before, after = (math.prod(aval.shape) for aval in jaxprs.avals([eqn.invars[0], eqn.outvars[0]]))
            return replace(operands[0], shape=shape) if before == after else None
        if name == "slice" and isinstance(operands[0], Buffer) and len(shape) == 1 and not eqn.params["strides"]:
            return replace(operands[0], offset=operands[0].offset + eqn.params["start_indices"][0], shape=shape)
        if name == "dynamic_slice":
            return indexing.dynamic_slice(program, operands[0], _flat([*map(in_registers, operands[1:])]), shape, dtype)
        if name == "gather":
            return indexing.gather(program, operands[0], operands[1], dtype, eqn.params)
        if name == "dynamic_update_slice":
            starts = _flat([*map(in_registers, operands[2:])])
            return indexing.dynamic_update_slice(program, self._target(operands, dtype), operands[1], starts)
        if name.startswith("scatter"):
            target, combine = self._target(operands, dtype), self._combination(eqn)
            return indexing.scatter(program, target, operands[1], operands[2], combine, eqn.params)
        return None

    def _combination(self, eqn: JaxprEqn) -> Callable[[Number, Number], Number]:
        if (body := eqn.params["update_jaxpr"]) is None:
            return lambda _, new: new
        closed = ClosedJaxpr(body, eqn.params["update_consts"]) if isinstance(body, Jaxpr) else body
        return lambda *pair: in_registers(self._run(closed, [packed([number], ()) for number in pair])[0]).item()

    def _target(self, operands: list[Any], dtype: np.dtype) -> np.ndarray | Buffer:
        """Return the first operand, to be updated by the others."""
        array, others = operands[0], [other.memory for other in operands[1:] if isinstance(other, Buffer)]
        if is_small(array.shape):
            return in_registers(array)
        return self._writable(array, dtype, others)

    def _writable(self, array: Array, dtype: np.dtype, in_use: Sequence[Memory] = ()) -> Buffer:
        """Return a buffer with an array's numbers that may be overwritten: its own if that can be, or else a copy."""
        self._updates += 1
        if isinstance(array, Buffer) and self._updates not in self._copies and array.memory not in in_use:
            if array.contents.overwritten_by is not None:
                raise buffers.Overwritten(array.contents.overwritten_by)
            if array.memory in self._own or (
                array.memory.kind == "scratch" and array.memory.block is self._program.block
            ):
                array.contents.overwritten_by = self._updates
                return array.renewed()
        return buffers.copied(self._program, array, dtype)

    def _loop(
        self,
        avals: Sequence[Any],
        start: Sequence[Array],
        going: Callable[[list[Array]], Value],
        body: Callable[[list[Array]], Sequence[Array]],
    ) -> list[Array]:
        """Carry small arrays in registers, and each of the others in a buffer of its own."""
        slots: dict[int, Buffer] = {}
        for k, (aval, array) in enumerate(zip(avals, start)):
            if not is_small(aval.shape):
                later = [other.memory for other in start[k + 1 :] if isinstance(other, Buffer)]
                slots[k] = self._writable(array, aval.dtype, later)

        def whole(state: list[Value]) -> list[Array]:
            parts = iter(state)
            return [slots[k].renewed() if k in slots else _unflat(parts, aval) for k, aval in enumerate(avals)]

        def small(values: Sequence[Array]) -> list[Value]:
            return _flat([in_registers(array) for k, array in enumerate(values) if k not in slots])

        def turn(state: list[Value]) -> list[Value]:
            self._own = {slot.memory for slot in slots.values()}
            results = list(body(whole(state)))
            following, moved = small(results), {}
            for k, slot in slots.items():
                if not isinstance(result := results[k], Buffer) or result.memory not in self._own:
                    moved[k] = result
                elif result.memory is not slot.memory or result.offset is not slot.offset:
                    moved[k] = buffers.copied(self._program, result, slot.dtype)
                elif result.contents.overwritten_by is not None:
                    raise buffers.Overwritten(result.contents.overwritten_by)
            for k, result in moved.items():
                slots[k].assign(result)
            return following

        first = small(start)
        outer, self._own = self._own, set()
        state = self._program.loop(first, lambda state: going(whole(state)), turn)
        self._own = outer
        return whole(state)

    def _while(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        tested, constants, start = jaxprs.of_while(eqn, operands)
        if jaxprs.avals(eqn.params["cond_jaxpr"].jaxpr.outvars)[0].shape:
            raise Unsupported("a while_loop under vmap")

        def going(state: list[Array]) -> Value:
            return in_registers(self._run(eqn.params["cond_jaxpr"], tested + state)[0]).item()

        body = eqn.params["body_jaxpr"]
        return self._loop(jaxprs.avals(eqn.outvars), start, going, lambda state: self._run(body, constants + state))

    def _scan(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        constants, start, inputs = jaxprs.of_scan(eqn, operands)
        program, avals, types = self._program, jaxprs.avals(eqn.outvars), jaxprs.avals(eqn.invars)[-len(inputs) :]
        zero = program.constant(0, I64)
        length = zero + self._shape([eqn.params["length"]])[0]
        outputs = [buffers.allocated(program, self._shape(a.shape), a.dtype) for a in avals[len(start) :]]
        inputs = [
            buffers.copied(program, x, a.dtype) if isinstance(x, np.ndarray) else x for x, a in zip(inputs, types)
        ]

        def body(state: list[Any]) -> list[Array]:
            turn = state[0].item()
            row = length - 1 - turn if eqn.params["reverse"] else turn
            rows = [indexing.row(array, row) for array in inputs]
            results = self._run(eqn.params["jaxpr"], [*constants, *state[1:], *rows])
            for output, result in zip(outputs, results[len(start) :]):
                indexing.row(output, row).assign(result)
            return [packed([turn + 1], ()), *results[: len(start)]]

        carried = [np.zeros((), I64), *avals[: len(start)]]
        end = self._loop(
            carried, [packed([zero], ()), *start], lambda state: in_registers(state[0]).item() < length, body
        )
        return [*end[1:], *outputs]

    def _cond(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        """Each branch is a loop of at most one turn, which only its own lanes take."""
        index, branches, avals = in_registers(operands[0]).item(), eqn.params["branches"], jaxprs.avals(eqn.outvars)
        index = index.clipped(0, len(branches) - 1)
        if index.fixed:
            return self._run(branches[index.detail], operands[1:])
        blank = [numbers.constant(self._program, 0, aval.dtype) for aval in avals]
        results: list[Array] = [
            Filled(number if is_small(aval.shape) else None, self._shape(aval.shape))
            for number, aval in zip(blank, avals)
        ]
        done = packed([self._program.constant(False, BOOL)], ())
        for k, branch in enumerate(branches):
            results = self._loop(
                [np.zeros((), BOOL), *avals],
                [packed([index.equals(k)], ()), *results],
                lambda state: in_registers(state[0]).item(),
                lambda _, branch=branch: [done, *self._run(branch, operands[1:])],  # type: ignore[misc]
            )[1:]
        return results
