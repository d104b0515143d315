"""A program as LLVM's text, for a vector of lanes on a CPU or for one lane in each thread of a GPU.

A number that is the same in all lanes of a vector stays a scalar. A loop whose test differs between them runs until
the last has ended, with the others' state and memory held by a mask.
"""

import functools
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from upo_jax.backend.fused.program import BOOL, I64, Block, Loop, Memory, Program, Value

KERNEL = "upo_kernel"

# Each operation's instruction for floats, for signed integers and for unsigned ones.
_INSTRUCTIONS = {
    **{op: (f"f{op} contract", op, op) for op in ("add", "sub", "mul")},
    **{op: (op,) * 3 for op in ("and", "or", "xor", "shl", "lshr", "ashr")},
    **{op: (f"fcmp o{op}", f"icmp s{op}", f"icmp u{op}") for op in ("lt", "le")},
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "div": ("fdiv", "", ""),
    "rounded_mul": ("fmul", "", ""),  # never fused with a sum
    "quotient": ("", "sdiv", "udiv"),
    "rest": ("", "srem", "urem"),
}
_INTRINSICS = {"abs": "fabs"} | {op: op for op in ("sqrt", "floor", "ceil", "rint", "copysign", "fma")}


class Layout(NamedTuple):
    """How a kernel is run: `width` lanes in a vector, and the scratch of a `group` of lanes interleaved."""

    width: int
    group: int
    threads: bool = False  # whether it is one of many threads, as on a GPU, or else a loop over all its lanes


@functools.cache
def _scalar(dtype: np.dtype) -> str:
    return "i1" if dtype == BOOL else {"f4": "float", "f8": "double"}.get(dtype.str[1:], f"i{8 * dtype.itemsize}")


def _literal(value: Value) -> str:
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", value.detail).hex()
    return str(int(value.detail if value.dtype == BOOL else value.detail.astype(f"i{value.dtype.itemsize}")))


def _steps(block: Block) -> Iterator[Value | Loop]:
    for step in block.steps:
        yield step
        if isinstance(step, Loop):
            yield from _steps(step.block)


def _reached(roots: list[Value], edges: dict[Value, list[Value]]) -> set[Value]:
    reached = set(roots)
    while roots:
        new = [value for value in edges.get(roots.pop(), ()) if value not in reached]
        reached.update(new)
        roots += new
    return reached


def _analysed(program: Program, width: int) -> tuple[set[Value], set[Value]]:
    """Return the values that are needed, and those that differ between the lanes of a vector."""
    needs: dict[Value, list[Value]] = {}
    roots, sources = [program.scratch], [program.lane]
    for step in (*_steps(program.entry), *_steps(program.body)):
        if isinstance(step, Loop):
            roots.append(step.going)
            needs |= {
                value: [*value.operands, following, step.going] for value, following in zip(step.state, step.following)
            }
        else:
            needs[step] = list(step.operands)
            roots += [step] * (step.op == "store")
            sources += [step] * (step.op == "load" and step.detail.kind == "scratch")
    users = defaultdict(list)
    for value, operands in needs.items():
        for operand in operands if value.op != "lowest" else ():
            users[operand].append(value)
    return _reached(roots, needs), _reached(sources, users) if width > 1 else set()


def printed(program: Program, layout: Layout) -> str:
    """Return a module with the kernel."""
    return _Printer(program, layout).module()


class _Printer:
    def __init__(self, program: Program, layout: Layout) -> None:
        self._program, self._layout, self._width = program, layout, layout.width
        self._needed, self._varying = _analysed(program, layout.width)
        self._names: dict[Value, str] = {}
        self._spread: dict[Value, str] = {}  # uniform values as vectors, in the blocks that are open
        self._masks: dict[Block, str | None] = {}
        self._globals: dict[object, str] = {}
        self._lines: list[str] = []
        self._mask: str | None = None
        self._label, self._count = "entry", 0
        self._pointer = "ptr addrspace(1)" if layout.threads else "ptr"

    def module(self) -> str:
        program = self._program
        self._block(program.entry.steps)
        if self._layout.threads:
            functions = self._for_threads()
        else:
            words = [
                f"%a{k} = getelementptr i64, ptr %words, i64 {k}\n%w{k} = load i64, ptr %a{k}"
                for k in range(program.words)
            ]
            functions = self._for_vectors(words)
        wide = '"min-legal-vector-width"="512" "prefer-vector-width"="512"' * (self._width > 1)
        return "\n".join([*self._globals.values(), functions, f"attributes #0 = {{ nounwind {wide} }}"])

    def _for_vectors(self, words: list[str]) -> str:
        """Lanes past the last repeat it. The word at `stop` ends the kernel once it is not zero."""
        first = self._label
        self._lines += ["br label %lanes", "lanes:", f"%base = phi i64 [0, %{first}], [%next, %more]"]
        self._label, kind = "lanes", self._type(I64, self._width > 1)
        lanes, last = "%base", self._new("sub i64 %end, 1")
        if self._width > 1:
            lanes = self._new(f"add {kind} {self._splat('i64', '%base')}, {self._ramp()}")
            last = self._splat("i64", last)
        inside = f"{self._type(BOOL, self._width > 1)} {self._new(f'icmp slt {kind} {lanes}, {last}')}"
        self._names[self._program.lane] = self._new(f"select {inside}, {kind} {lanes}, {kind} {last}")
        self._names[self._program.leader] = "%base"
        self._body()
        self._lines += ["br label %more", "more:", f"%next = add i64 %base, {self._width}"]
        going = self._new(f"select i1 {self._stopped()}, i1 false, i1 {self._new('icmp slt i64 %next, %end')}")
        self._lines.append(f"br i1 {going}, label %lanes, label %done")
        head = f"define void @{KERNEL}(ptr %words, i64 %end, ptr noalias %scratch, ptr %stop) #0 {{"
        return "\n".join([head, "entry:", *words, *self._lines, "done:", "ret void", "}"])

    def _for_threads(self) -> str:
        """Each thread takes lanes that lie as many apart as there are threads, with the same scratch."""
        block, size, place = (
            self._new(f"zext i32 {self._called('i32', f'llvm.nvvm.read.ptx.sreg.{name}.x')} to i64")
            for name in ("ctaid", "ntid", "tid")
        )
        thread, group = self._new(f"add i64 {self._new(f'mul i64 {block}, {size}')}, {place}"), self._layout.group
        before = self._new(f"mul i64 {self._new(f'and i64 {thread}, {-group}')}, {self._name(self._program.scratch)}")
        memory = self._new(f"inttoptr i64 %memory to {self._pointer}")
        self._lines += [f"%scratch = getelementptr i64, {self._pointer} {memory}, i64 {before}"]
        self._lines += [f"%member = and i64 {thread}, {group - 1}", "br label %test", "test:"]
        self._lines += [
            f"%lane = phi i64 [{thread}, %{self._label}], [%next, %more]",
            "%going = icmp slt i64 %lane, %end",
        ]
        self._lines += ["br i1 %going, label %lanes, label %done", "lanes:"]
        self._label = "lanes"
        self._names |= {self._program.lane: "%lane", self._program.leader: "%lane"}
        self._body()
        self._lines += ["br label %more", "more:", "%next = add i64 %lane, %threads", "br label %test"]
        words = "".join(f", i64 %w{k}" for k in range(self._program.words))
        head = f"define ptx_kernel void @{KERNEL}(i64 %end, i64 %threads, i64 %memory{words}) #0 {{"
        return "\n".join([head, "entry:", *self._lines, "done:", "ret void", "}"])

    def _stopped(self) -> str:
        return self._new(f"icmp ne i64 {self._new('load volatile i64, ptr %stop')}, 0")

    def _body(self) -> None:
        self._masks[self._program.body] = None
        self._block(self._program.body.steps)

    def _new(self, instruction: str) -> str:
        self._count += 1
        self._lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def _vector(self, scalar: str, varying: bool = True) -> str:
        return f"<{self._width} x {scalar}>" if varying else scalar

    def _type(self, dtype: np.dtype, varying: bool) -> str:
        return self._vector(_scalar(dtype), varying)

    def _splat(self, scalar: str, name: str) -> str:
        kind = self._vector(scalar)
        one = self._new(f"insertelement {kind} poison, {scalar} {name}, i32 0")
        return self._new(f"shufflevector {kind} {one}, {kind} poison, {self._vector('i32')} zeroinitializer")

    def _ramp(self) -> str:
        return "<" + ", ".join(f"i64 {k}" for k in range(self._width)) + ">"

    def _name(self, value: Value, varying: bool = False) -> str:
        """Return a value's name; as a vector if that is asked, or if it is one."""
        if value.fixed:
            one = _literal(value)
            return "<" + ", ".join([f"{_scalar(value.dtype)} {one}"] * self._width) + ">" if varying else one
        if not varying or value in self._varying:
            return self._names[value]
        if value not in self._spread:
            self._spread[value] = self._splat(_scalar(value.dtype), self._names[value])
        return self._spread[value]

    def _typed(self, value: Value, varying: bool = False) -> str:
        return f"{self._type(value.dtype, varying or value in self._varying)} {self._name(value, varying)}"

    def _called(self, kind: str, function: str, *operands: tuple[str, str]) -> str:
        self._globals[function] = f"declare {kind} @{function}({', '.join(kind for kind, _ in operands)})"
        return self._new(f"call {kind} @{function}({', '.join(map(' '.join, operands))})")

    def _suffix(self, dtype: np.dtype, varying: bool) -> str:
        return f"v{self._width}" * varying + (
            f"f{8 * dtype.itemsize}" if dtype.kind == "f" else f"i{8 * dtype.itemsize}"
        )

    def _block(self, steps: list[Value | Loop]) -> None:
        for step in steps:
            if isinstance(step, Loop):
                self._loop(step)
            elif step in self._needed and step.op != "lane":
                self._names[step] = self._value(step, step in self._varying)

    def _value(self, value: Value, varying: bool) -> str:
        op, operands, kind = value.op, value.operands, self._type(value.dtype, varying)
        if op in _INSTRUCTIONS:
            instruction = _INSTRUCTIONS[op]["fi".find(operands[0].dtype.kind)]
            return self._new(f"{instruction} {self._typed(operands[0], varying)}, {self._name(operands[1], varying)}")
        if op in _INTRINSICS:
            given = [(kind, self._name(operand, varying)) for operand in operands]
            return self._called(kind, f"llvm.{_INTRINSICS[op]}.{self._suffix(value.dtype, varying)}", *given)
        match op:
            case "word":
                return f"%w{value.detail}"
            case "last":
                return self._names[operands[0]]
            case "lowest":
                if operands[0] not in self._varying:
                    return self._name(operands[0])
                lanes = self._type(value.dtype, True), self._name(operands[0])
                return self._called(kind, f"llvm.vector.reduce.smin.{self._suffix(value.dtype, True)}", lanes)
            case "neg":
                name = self._name(operands[0])
                return self._new(
                    f"fneg {kind} {name}" if value.dtype.kind == "f" else f"sub {kind} zeroinitializer, {name}"
                )
            case "select":
                options = ", ".join(self._typed(operand, varying) for operand in operands[1:])
                return self._new(f"select {self._typed(operands[0])}, {options}")
            case "convert" | "bitcast":
                cast = _cast(operands[0].dtype, value.dtype) if op == "convert" else op
                return self._new(f"{cast} {self._typed(operands[0])} to {kind}")
            case "call":
                return self._library(value, varying)
            case "load":
                return self._load(value.detail, operands[0], varying)
        assert op == "store"
        self._store(value.detail, operands[0], operands[2])
        return ""

    def _library(self, value: Value, varying: bool) -> str:
        scalar, kind, count = _scalar(value.dtype), self._type(value.dtype, varying), len(value.operands)
        function = "__nv_" * self._program.library + value.detail + "f" * (scalar == "float")
        if not varying:
            return self._called(kind, function, *((kind, self._name(operand)) for operand in value.operands))
        self._globals[function] = f"declare {scalar} @{function}({', '.join([scalar] * count)})"
        self._globals[function, kind] = "\n".join(
            [
                f"define internal {kind} @{function}.lanes({', '.join(f'{kind} %x{k}' for k in range(count))}) #0 {{",
                "entry:\nbr label %turn\nturn:\n%k = phi i32 [0, %entry], [%next, %turn]",
                f"%old = phi {kind} [poison, %entry], [%new, %turn]",
                *(f"%y{k} = extractelement {kind} %x{k}, i32 %k" for k in range(count)),
                f"%one = call {scalar} @{function}({', '.join(f'{scalar} %y{k}' for k in range(count))})",
                f"%new = insertelement {kind} %old, {scalar} %one, i32 %k\n%next = add i32 %k, 1",
                f"%more = icmp slt i32 %next, {self._width}\nbr i1 %more, label %turn, label %done",
                f"done:\nret {kind} %new\n}}",
            ]
        )
        return self._new(
            f"call {kind} @{function}.lanes({', '.join(self._typed(x, True) for x in value.operands)}) cold"
        )

    def _base(self, memory: Memory) -> str:
        if isinstance(memory.place, np.ndarray):
            if memory not in self._globals:
                data, size = "\\" + memory.place.tobytes().hex("\\"), memory.place.nbytes
                space, name = "addrspace(1) " * self._layout.threads, f"@data{len(self._globals)}"
                self._globals[memory] = f'{name} = private {space}constant [{size} x i8] c"{data}", align 8'
            return self._globals[memory].partition(" ")[0]
        if memory.kind != "scratch":
            return self._new(f"inttoptr i64 {self._name(memory.place)} to {self._pointer}")
        return self._element(f"[{self._layout.group} x i64]", "%scratch", self._name(memory.place))

    def _element(self, item: str, base: str, *places: str | int) -> str:
        return self._new(f"getelementptr {item}, {self._pointer} {base}, i64 " + ", i64 ".join(map(str, places)))

    def _addresses(self, memory: Memory, index: Value) -> list[str]:
        """Return the address of a number, or one for each lane if their indices differ.

        What the lanes' indices have in common goes into the base, so that neighbouring numbers share the rest.
        """
        item, base, own = _scalar(_stored(memory.dtype)), self._base(memory), memory.kind == "scratch"
        row = f"[{self._layout.group if own else 1} x {item}]"
        if index not in self._varying:
            return [self._element(row, base, self._name(index), "%member" if own and self._layout.threads else 0)]
        while index.op == "add" and not self._varying.issuperset(index.operands):
            common, index = sorted(index.operands, key=self._varying.__contains__)
            base = self._element(row, base, self._name(common))
        places = (self._new(f"extractelement {self._typed(index)}, i32 {k}") for k in range(self._width))
        return [self._element(row, base, place, k * own) for k, place in enumerate(places)]

    def _fetched(self, addresses: list[str], dtype: np.dtype, varying: bool, load: str = "load") -> str:
        kind, item, found = self._type(dtype, varying), _scalar(dtype), "poison"
        if len(addresses) == 1:
            return self._new(f"{load} {kind}, {self._pointer} {addresses[0]}, align {dtype.itemsize}")
        for k, address in enumerate(addresses):
            found = self._new(f"insertelement {kind} {found}, {item} {self._fetched([address], dtype, False)}, i32 {k}")
        return found

    def _load(self, memory: Memory, index: Value, varying: bool) -> str:
        loaded = self._fetched(self._addresses(memory, index), dtype := _stored(memory.dtype), varying)
        if memory.dtype == BOOL:
            return self._new(f"icmp ne {self._type(dtype, varying)} {loaded}, zeroinitializer")
        return loaded

    def _store(self, memory: Memory, index: Value, value: Value) -> None:
        dtype, addresses, varying = _stored(memory.dtype), self._addresses(memory, index), self._width > 1
        kind, name = self._type(dtype, varying), self._name(value, varying)
        if memory.dtype == BOOL:
            name = self._new(f"zext {self._type(BOOL, varying)} {name} to {kind}")
        # Memory that was made under this mask holds nothing of the lanes that have ended.
        if self._mask and self._masks.get(memory.block) != self._mask:
            # It is volatile, or LLVM would store under the mask, at which some processors are very slow.
            old = self._fetched(addresses, dtype, varying, "load volatile")
            name = self._new(f"select {self._vector('i1')} {self._mask}, {kind} {name}, {kind} {old}")
        for k, address in enumerate(addresses):
            part = f"{kind} {name}"
            if len(addresses) > 1:
                part = f"{_scalar(dtype)} {self._new(f'extractelement {part}, i32 {k}')}"
            self._lines.append(f"store {part}, {self._pointer} {address}, align {dtype.itemsize}")

    def _loop(self, loop: Loop) -> None:
        pairs = [(value, following) for value, following in zip(loop.state, loop.following) if value in self._needed]
        firsts = [self._name(value.operands[0], value in self._varying) for value, _ in pairs]
        for step in _steps(loop.block):  # so that nothing is spread anew in each turn
            if isinstance(step, Value) and step in self._varying and step.op not in ("load", "store", "last"):
                for operand in step.operands[step.op == "select" :]:
                    if operand in self._names and step in self._needed and operand.block.depth < loop.block.depth:
                        self._name(operand, True)
        outer, spread, before = self._mask, dict(self._spread), self._label
        self._count += 1
        name = f"loop{self._count}"
        self._lines += [f"br label %{name}", f"{name}:", ""]
        self._label, place = name, len(self._lines) - 1
        self._names |= {value: f"%{name}.{k}" for k, (value, _) in enumerate(pairs)}
        self._masks[loop.block] = outer
        self._block(loop.block.steps[: loop.test])
        going, masked = self._name(loop.going), loop.going in self._varying
        if masked:
            self._mask = going if outer is None else self._new(f"and {self._vector('i1')} {going}, {outer}")
            bits = self._new(f"bitcast {self._vector('i1')} {self._mask} to i{self._width}")
            going = self._new(f"icmp ne i{self._width} {bits}, 0")
        self._lines += [f"br i1 {going}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        self._label, self._masks[loop.block] = f"{name}.body", self._mask
        if not self._layout.threads and (masked or any(isinstance(step, Loop) for step in loop.block.steps)):
            stopped = self._stopped()
            self._lines += [f"br i1 {stopped}, label %done, label %{name}.on", f"{name}.on:"]
            self._label = f"{name}.on"
        self._block(loop.block.steps[loop.test :])
        phis = []
        for (value, following), first in zip(pairs, firsts):
            kind, last = self._type(value.dtype, value in self._varying), self._name(following, value in self._varying)
            if masked:
                last = self._new(f"select {self._vector('i1')} {self._mask}, {kind} {last}, {self._typed(value)}")
            phis.append(f"{self._names[value]} = phi {kind} [{first}, %{before}], [{last}, %{self._label}]")
        self._lines[place] = "\n".join(phis)
        self._lines += [f"br label %{name}", f"{name}.end:"]
        self._label, self._mask, self._spread = f"{name}.end", outer, spread


def _stored(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype == BOOL else dtype


def _cast(old: np.dtype, new: np.dtype) -> str:
    if old.kind == "f":
        return {"i": "fptosi", "u": "fptoui"}.get(new.kind, "fpext" if new.itemsize > old.itemsize else "fptrunc")
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if new.itemsize > old.itemsize or old == BOOL:
        return "sext" if old.kind == "i" else "zext"
    return "trunc" if new.itemsize < old.itemsize else "bitcast"
