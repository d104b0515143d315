"""One lane's work as a program of single numbers, whose only control structure is the loop.

Operations on constants are folded, equal ones are shared, and each is placed in the outermost loop that has its
operands. Nothing here knows how many lanes will run side by side.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

BOOL, I32, I64, F64 = map(np.dtype, ("bool", "int32", "int64", "float64"))

# LLVM takes a few seconds over this many operations, and XLA's loops over arrays are then about as quick.
MOST_OPERATIONS = 30_000

Operand: TypeAlias = "Value | float"

_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne", "xor")},
    **{"and": operator.and_, "or": operator.or_, "div": np.divide, "abs": np.abs, "sqrt": np.sqrt, "floor": np.floor},
    **{"quotient": lambda a, b: (a - np.fmod(a, b)) // b, "rest": np.fmod},
}
_COMPARISONS = ("lt", "le", "eq", "ne")


class Unsupported(Exception):
    """A function cannot be fused. The message names what stands in the way."""


@dataclass(eq=False)
class Block:
    """Operations and loops, in order."""

    depth: int
    steps: "list[Value | Loop]" = field(default_factory=list)
    open: bool = True


@dataclass(eq=False)
class Loop:
    """Its steps before `test` decide whether a lane is `going`, and the others make the `following` state."""

    block: Block
    state: "list[Value]"  # each has its first value as its operand, and holds its last after the loop
    going: "Value"
    test: int
    following: "list[Value]"


@dataclass(frozen=True, eq=False)
class Memory:
    """Where an array lies: in a lane's scratch, at an address that the caller gives, or among the kernel's data."""

    kind: str  # "scratch", "input", "output" or "data"
    dtype: np.dtype
    place: "Value | np.ndarray"  # the offset in the scratch, the address, or the data
    block: Block  # in which it was made


class Value:
    """One number of one lane. `op` is the operation that makes it; a constant's is "constant"."""

    __slots__ = ("block", "detail", "dtype", "op", "operands", "program")

    def __init__(
        self, program: "Program", op: str, dtype: np.dtype, operands: "tuple[Value, ...]", detail: Any, block: Block
    ) -> None:
        self.program, self.op, self.dtype, self.operands, self.detail = program, op, dtype, operands, detail
        self.block = block

    @property
    def fixed(self) -> bool:
        """Whether it is a constant, whose number is `detail`."""
        return self.op == "constant"

    def like(self, other: Operand) -> "Value":
        """Return a Python number as a constant of this type."""
        return other if isinstance(other, Value) else self.program.constant(other, self.dtype)

    def apply(self, op: str, *others: Operand) -> "Value":
        """Return an operation on this value and others of its type."""
        return self.program.operation(op, BOOL if op in _COMPARISONS else self.dtype, (self, *map(self.like, others)))

    def to(self, dtype: DTypeLike) -> "Value":
        """Return the number in another type. A float must lie within an integer type's range."""
        dtype = np.dtype(dtype)
        if self.fixed:
            return self.program.constant(self.detail, dtype)
        if dtype == BOOL != self.dtype:
            return self.apply("ne", 0)
        return self if dtype == self.dtype else self.program.operation("convert", dtype, (self,))

    def bits_as(self, dtype: DTypeLike) -> "Value":
        return self.program.operation("bitcast", np.dtype(dtype), (self,))

    def where(self, a: Operand, b: Operand) -> "Value":
        """Return a if this is true, and else b. Two Python numbers give a float64."""
        like = a if isinstance(a, Value) else b if isinstance(b, Value) else self.program.constant(0, F64)
        a, b = like.like(a), like.like(b)
        if self.fixed or a is b:
            return a if a is b or self.detail else b
        return self.program.operation("select", a.dtype, (self, a, b))

    def equals(self, other: Operand) -> "Value":
        return self.apply("eq", other)

    def is_nan(self) -> "Value":
        return self.apply("ne", self)

    def clipped(self, low: Operand, high: Operand) -> "Value":
        """Return the number within limits. NaN stays."""
        raised = (self < low).where(low, self)
        return (raised > high).where(high, raised)

    def __add__(self, other: Operand) -> "Value":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: Operand) -> "Value":
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __neg__(self) -> "Value":
        return self.apply("neg")

    def __abs__(self) -> "Value":
        return self.apply("abs") if self.dtype.kind == "f" else (self < 0).where(-self, self)

    def __lt__(self, other: Operand) -> "Value":
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> "Value":
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> "Value":
        return self.like(other) < self

    def __ge__(self, other: Operand) -> "Value":
        return self.like(other) <= self

    def __and__(self, other: Operand) -> "Value":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Value":
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> "Value":
        return self.apply("xor", other)

    def __invert__(self) -> "Value":
        return self ^ -1

    __radd__, __rmul__ = __add__, __mul__


def _typed(number: Any, dtype: np.dtype) -> Any:
    with np.errstate(all="ignore"):
        return np.asarray(number).astype(dtype)[()]


_whole = functools.lru_cache(4096)(_typed)


@functools.lru_cache(4096)
def _evaluated(size: Value, words: tuple[int, ...]) -> int:
    if size.op in ("constant", "word"):
        return int(size.detail if size.fixed else words[size.detail])
    return int(_FOLDS[size.op](*(_evaluated(operand, words) for operand in size.operands)))


class Program:
    """A kernel as it is being written. Its arguments are 64-bit *words*: addresses, lengths and shared numbers."""

    def __init__(self, library: bool, lengths: int) -> None:
        self.lengths = lengths  # how many of the first words the size of the scratch may depend on
        self.library = library  # whether the elementary functions are calls, as on a GPU
        self.entry, self.body = Block(0), Block(1)  # what is done once, and what for each lane
        self.block, self.words, self.size = self.body, 0, 0
        self._open = [self.entry, self.body]
        self._known: dict[tuple[object, ...], Value] = {}
        self._shared: dict[tuple[object, ...], Sequence[Value]] = {}
        self.lane, self.leader = self.step("lane", I64, ()), self.step("lane", I64, ())  # the first of its vector
        self.scratch = self.constant(0, I64)  # what a lane needs, in units of 8 bytes

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        number = _whole(number, dtype) if type(number) is int else _typed(number, dtype)
        if (key := (dtype, number.tobytes())) not in self._known:
            self._known[key] = Value(self, "constant", dtype, (), number, self.entry)
        return self._known[key]

    def word(self, dtype: np.dtype = I64) -> Value:
        """Return the next argument. A float is passed as a float64, and anything else as an int64."""
        self.words += 1
        word = self.step("word", I64, (), self.words - 1, self.entry)
        return (word.bits_as(F64) if dtype.kind == "f" else word).to(dtype)

    def step(
        self, op: str, dtype: np.dtype, operands: tuple[Value, ...], detail: object = None, block: Block | None = None
    ) -> Value:
        """Append an operation to a block, by default the innermost."""
        self.size += 1
        if self.size > MOST_OPERATIONS:
            raise Unsupported("its size")
        value = Value(self, op, dtype, operands, detail, block or self.block)
        value.block.steps.append(value)
        return value

    def operation(self, op: str, dtype: np.dtype, operands: tuple[Value, ...], detail: object = None) -> Value:
        """Return an operation that depends on its operands alone."""
        if (simpler := self._simplified(op, dtype, operands)) is not None:
            return simpler
        known = self._known.get(key := (op, dtype, detail, *operands))
        if known is None or not known.block.open:
            block = self._open[max(operand.block.depth for operand in operands)]
            known = self._known[key] = self.step(op, dtype, operands, detail, block)
        return known

    def _simplified(self, op: str, dtype: np.dtype, operands: tuple[Value, ...]) -> Value | None:
        if op not in _FOLDS or not (operands[0].fixed or operands[-1].fixed):
            return None
        if operands[0].fixed and operands[-1].fixed:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(operand.detail for operand in operands)), dtype)
        constant, other = operands if operands[0].fixed else operands[::-1]
        if op == "mul" and constant.detail == 1:
            return other
        if op in ("and", "or") and dtype == BOOL:
            return other if constant.detail == (op == "and") else constant
        return other if op == "add" and dtype.kind != "f" and constant.detail == 0 else None

    def call(self, name: str, *operands: Value) -> Value:
        """Return a function of the C library, or of its like on a GPU. It is computed only where it stands."""
        return self.shared((name, *operands), lambda: [self.step("call", operands[0].dtype, operands, name)])[0]

    def shared(self, key: tuple[object, ...], work: Callable[[], Sequence[Value]]) -> Sequence[Value]:
        """Return the results of some work, which is not done again where an earlier one with this key is in reach."""
        if key not in self._shared or not all(value.block.open for value in self._shared[key]):
            self._shared[key] = work()
        return self._shared[key]

    def allocated(self, dtype: np.dtype, count: Value) -> Memory:
        """Return scratch for some numbers. Their count must be the same in all lanes."""
        offset, self.scratch = self.scratch, self.scratch + count
        return Memory("scratch", dtype, offset, self.block)

    def scratch_for(self, words: Sequence[int]) -> int:
        """Return how much scratch a lane needs in a launch with some arguments."""
        return _evaluated(self.scratch, tuple(words[: self.lengths]))

    def load(self, memory: Memory, index: Value) -> Value:
        if isinstance(memory.place, np.ndarray):
            if index.fixed:
                return self.constant(memory.place[index.detail], memory.dtype)
            return self.operation("load", memory.dtype, (index,), memory)
        if memory.kind == "input":
            return self.operation("load", memory.dtype, (index, memory.place), memory)
        return self.step("load", memory.dtype, (index, memory.place), memory)

    def store(self, memory: Memory, index: Value, value: Value) -> None:
        assert isinstance(memory.place, Value)
        self.step("store", memory.dtype, (index, memory.place, value), memory)

    def loop(
        self,
        start: Sequence[Value],
        going: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
    ) -> list[Value]:
        """Return the state after `state = body(state)`, for as long as it is `going`."""
        outer = self.block
        block = self.block = Block(outer.depth + 1)
        self._open.append(block)
        state = [Value(self, "state", first.dtype, (first,), None, block) for first in start]
        condition, test = going(state), len(block.steps)
        loop = Loop(block, state, condition, test, list(body(state)))
        self._open.pop()
        block.open, self.block = False, outer
        outer.steps.append(loop)
        unchanged = (value is following for value, following in zip(state, loop.following))
        return [first if same else self.step("last", v.dtype, (v,)) for first, v, same in zip(start, state, unchanged)]

    def counted(self, count: Value, body: Callable[[Value], None]) -> None:
        """Do `body(i)` for each i below `count`."""

        def turn(state: list[Value]) -> list[Value]:
            body(state[0])
            return [state[0] + 1]

        self.loop([count.like(0)], lambda state: state[0] < count, turn)

    def only_if(self, condition: Value, work: Callable[[], Sequence[Value]], otherwise: Sequence[Value]) -> list[Value]:
        """Return the results of `work` where a condition holds. It is skipped where no lane needs it."""
        if condition.fixed:
            return list(work() if condition.detail else otherwise)
        return self.loop([condition, *otherwise], lambda state: state[0], lambda _: [condition.like(0), *work()])[1:]
