"""Writes a graph as the LLVM function `@block`, which runs one block of tracks."""

import itertools
import struct
from collections import ChainMap
from typing import Any

import numpy as np

from kfjax._compiler.graph import BOOL, INDEX, TRACKS, Buffer, Graph, Node, Scope
from kfjax._compiler.schedule import ALIGNMENT, Scratch

PARAMETERS = "first", "count", "longest", "chunk", "block"

# By the kind of number: real, signed, and unsigned or boolean.
_INSTRUCTIONS = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt"),
    "ge": ("fcmp oge", "icmp sge", "icmp uge"),
    "and": ("and",) * 3,
    "or": ("or",) * 3,
    "xor": ("xor",) * 3,
    "shift_left": ("shl",) * 3,
    "shift_right_logical": ("lshr",) * 3,
    "shift_right_arithmetic": ("ashr",) * 3,
}
_INTRINSICS = {
    "max": ("maximum", "smax", "umax"),
    "min": ("minimum", "smin", "umin"),
    "abs": ("fabs",),
    **{name: (name,) for name in ("sqrt", "floor", "ceil", "round", "rint", "fma", "copysign")},
}
_REDUCTIONS = {
    "add": ("fadd", "add", "add"),
    "mul": ("fmul", "mul", "mul"),
    "max": ("fmaximum", "smax", "umax"),
    "min": ("fminimum", "smin", "umin"),
    "and": ("and",) * 3,
    "or": ("or",) * 3,
}
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}


def module_text(graph: Graph, live: set, scratch: Scratch, lanes: int) -> str:
    """`@block`, with all that it calls and reads. Its attributes are the group #0."""
    return _Writer(graph, live, scratch, lanes).text()


def _scalar_type(dtype: np.dtype, in_memory: bool = False) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" and not in_memory else f"i{8 * dtype.itemsize}"


def _vector_of(scalar: str, lanes: int) -> str:
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


def _suffix(scalar: str, lanes: int) -> str:
    """How a type is spelt in the name of an intrinsic."""
    short = {"double": "f64", "float": "f32", "ptr": "p0"}.get(scalar, scalar)
    return short if lanes == 1 else f"v{lanes}{short}"


def _literal(value: Any, dtype: np.dtype, lanes: int) -> str:
    text = f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else str(int(value))
    return text if lanes == 1 else f"splat ({_scalar_type(dtype)} {text})"


class _Writer:
    def __init__(self, graph: Graph, live: set, scratch: Scratch, lanes: int) -> None:
        self._graph, self._live, self._scratch, self._tracks = graph, live, scratch, lanes
        self._lines: list[str] = []
        self._entry: list[str] = []
        self._globals: dict[str, str] = {}
        self._names: dict[Node | Buffer, str] = {}
        self._splats: ChainMap[tuple[Node, int], str] = ChainMap()
        self._numbers = itertools.count()
        self._label = "body"

    def text(self) -> str:
        self._lay_out_regions()
        self._scope_body(self._graph.root)
        indices = ", ".join(f"i64 %{name}" for name in PARAMETERS)
        head = f"define internal void @block(ptr %arguments, ptr %scratch, {indices}) #0 {{"
        start = [head, "entry:", *self._entry, "br label %body", "body:"]
        return "\n".join([*self._globals.values(), *start, *self._lines, "ret void", "}", ""])

    def _new(self, instruction: str, lines: list[str] | None = None) -> str:
        name = f"%v{next(self._numbers)}"
        (self._lines if lines is None else lines).append(f"{name} = {instruction}")
        return name

    def _lanes(self, node: Node) -> int:
        return self._tracks if node.lanes == TRACKS else node.lanes

    def _type(self, node: Node) -> str:
        return _vector_of(_scalar_type(node.dtype), self._lanes(node))

    def _value(self, node: Node, lanes: int = 1) -> str:
        """With this many lanes."""
        if node.op == "constant":
            return _literal(node.detail, node.dtype, lanes)
        if lanes == 1 or node.lanes > 1:
            return self._names[node]
        if (node, lanes) not in self._splats:
            self._splats[node, lanes] = self._splat(
                self._names[node], _scalar_type(node.dtype), lanes
            )
        return self._splats[node, lanes]

    def _splat(self, value: str, scalar: str, lanes: int) -> str:
        vector = _vector_of(scalar, lanes)
        first = self._new(f"insertelement {vector} poison, {scalar} {value}, i64 0")
        mask = f"<{lanes} x i32> zeroinitializer"
        return self._new(f"shufflevector {vector} {first}, {vector} poison, {mask}")

    def _call(self, result: str, name: str, args: list[tuple[str, str]], flags: str = "") -> str:
        types = ", ".join(kind for kind, _ in args)
        self._globals.setdefault(name, f"declare {result} @{name}({types})")
        call = f"call {flags}{result} @{name}({', '.join(map(' '.join, args))})"
        if result == "void":
            self._lines.append(call)
            return ""
        return self._new(call)

    # Control flow.

    def _scope_body(self, scope: Scope) -> None:
        for x in scope.statements:
            if x not in self._live:
                continue
            if isinstance(x, Scope):
                self._nested(x)
            elif x.op == "store":
                self._store(x)
            else:
                self._names[x] = self._compute(x)

    def _nested(self, scope: Scope) -> None:
        """A branch, or a loop that tests at its end whether to go round again."""
        assert scope.enter is not None
        carries = [x for x in scope.carries if x in self._live]
        results = [x for x in scope.results if x in self._live]
        before = {x: self._value(x.args[0], self._lanes(x)) for x in carries + results}
        number, outside = next(self._numbers), self._label
        inside, after = f"in{number}", f"after{number}"
        self._lines += (
            f"br i1 {self._value(scope.enter)}, label %{inside}, label %{after}",
            f"{inside}:",
        )
        self._label, self._splats = inside, self._splats.new_child()
        phis = len(self._lines)
        for x in carries:
            self._names[x] = self._new("")
        self._scope_body(scope)
        within = {x: self._value(x.args[1], self._lanes(x)) for x in carries + results}
        if scope.repeat is None:
            self._lines.append(f"br label %{after}")
        else:
            self._lines.append(
                f"br i1 {self._value(scope.repeat)}, label %{inside}, label %{after}"
            )
        self._lines.append(f"{after}:")

        def phi(x: Node) -> str:
            return f"phi {self._type(x)} [{before[x]}, %{outside}], [{within[x]}, %{self._label}]"

        for i, x in enumerate(carries, phis):
            self._lines[i] += phi(x)
        for x in results:
            self._names[x] = self._new(phi(x))
        self._label, self._splats = after, self._splats.parents

    # Arithmetic.

    def _compute(self, node: Node) -> str:
        op, lanes = node.op, self._lanes(node)
        if op in ("load", "load_lane"):
            return self._load(node)
        if op == "parameter":
            return self._progression(1, lanes) if node.detail == "lane" else f"%{node.detail}"
        if op == "reduce":
            return self._reduce(node)
        first = node.args[0]
        if op == "select" and first.lanes == 1:
            a, b = (self._value(x, lanes) for x in node.args[1:])
            kind = self._type(node)
            return self._new(f"select i1 {self._value(first)}, {kind} {a}, {kind} {b}")
        args = [self._value(x, lanes) for x in node.args]
        scalar, number = _scalar_type(first.dtype), _KINDS[first.dtype.kind]
        kind = _vector_of(scalar, lanes)
        if op in _INSTRUCTIONS:
            return self._new(f"{_INSTRUCTIONS[op][number]} {kind} {args[0]}, {args[1]}")
        if op == "select":
            own = self._type(node)
            return self._new(f"select {kind} {args[0]}, {own} {args[1]}, {own} {args[2]}")
        if op in ("max", "min") and number == 0 and first.is_constant | node.args[1].is_constant:
            return self._bounded(node, args, kind)
        if op == "abs" and number:
            return self._call(
                kind, f"llvm.abs.{_suffix(scalar, lanes)}", [(kind, args[0]), ("i1", "0")]
            )
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op][number]}.{_suffix(scalar, lanes)}"
            return self._call(kind, name, [(kind, x) for x in args])
        if op == "neg":
            zero = _literal(0, node.dtype, lanes)
            return self._new(
                f"sub {kind} {zero}, {args[0]}" if number else f"fneg {kind} {args[0]}"
            )
        if op == "not":
            return self._new(f"xor {kind} {args[0]}, {_literal(-1, node.dtype, lanes)}")
        if op == "ramp":
            return self._new(f"add {kind} {args[0]}, {self._progression(node.detail, lanes)}")
        if op == "interleave":
            half = range(node.detail * lanes // 2, (node.detail + 1) * lanes // 2)
            order = f"<{lanes} x i32> <{', '.join(f'i32 {i}, i32 {i + lanes}' for i in half)}>"
            return self._new(f"shufflevector {kind} {args[0]}, {kind} {args[1]}, {order}")
        if op == "bitcast":
            return self._new(f"bitcast {kind} {args[0]} to {self._type(node)}")
        if op == "convert":
            return self._convert(args[0], first.dtype, node.dtype, lanes)
        assert op == "call", op
        return self._c_function(node.detail, args, lanes)

    def _bounded(self, node: Node, args: list[str], kind: str) -> str:
        """A maximum or minimum with a constant, in one instruction. NaN still passes through."""
        bound, x = args if node.args[0].is_constant else args[::-1]
        if any(arg.is_constant and np.isnan(arg.detail) for arg in node.args):
            return bound
        beyond = self._new(f"fcmp {'ole' if node.op == 'max' else 'ogt'} {kind} {x}, {bound}")
        flags = _vector_of("i1", self._lanes(node))
        return self._new(f"select {flags} {beyond}, {kind} {bound}, {kind} {x}")

    def _progression(self, stride: int, lanes: int) -> str:
        return f"<{', '.join(f'i64 {i * stride}' for i in range(lanes))}>"

    def _reduce(self, node: Node) -> str:
        (x,), scalar = node.args, _scalar_type(node.dtype)
        name = _REDUCTIONS[node.detail][_KINDS[node.dtype.kind]]
        args, flags = [(self._type(x), self._names[x])], ""
        if name in ("fadd", "fmul"):
            args, flags = [(scalar, "-0.0" if name == "fadd" else "1.0"), *args], "reassoc "
        name = f"llvm.vector.reduce.{name}.{_suffix(scalar, self._lanes(x))}"
        return self._call(scalar, name, args, flags)

    def _convert(self, x: str, old: np.dtype, new: np.dtype, lanes: int) -> str:
        source, target = _scalar_type(old), _scalar_type(new)
        before, after = _vector_of(source, lanes), _vector_of(target, lanes)
        if source == target:
            return x
        if old.kind == "f" and new.kind != "f":
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat"
            suffix = f"{_suffix(target, lanes)}.{_suffix(source, lanes)}"
            return self._call(after, f"{name}.{suffix}", [(before, x)])
        grows = new.itemsize > old.itemsize or old == BOOL
        if old.kind == "f":
            instruction = "fpext" if grows else "fptrunc"
        elif new.kind == "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        elif grows:
            instruction = "sext" if old.kind == "i" else "zext"
        else:
            instruction = "trunc"
        return self._new(f"{instruction} {before} {x} to {after}")

    def _c_function(self, name: str, args: list[str], lanes: int) -> str:
        """A function of the C library, by way of a loop over the lanes if there are several."""
        if lanes == 1:
            return self._call("double", name, [("double", x) for x in args])
        kind, numbers = _vector_of("double", lanes), range(len(args))
        self._globals.setdefault(
            name, f"declare double @{name}({', '.join(['double'] * len(args))})"
        )
        parameters = ", ".join(f"{kind} %a{k}" for k in numbers)
        taken = "\n".join(f"%x{k} = extractelement {kind} %a{k}, i32 %i" for k in numbers)
        self._globals[f"{name}.{lanes}"] = f"""
            define internal {kind} @{name}.{lanes}({parameters}) #0 {{
            entry:
              br label %lane
            lane:
              %i = phi i32 [0, %entry], [%next, %lane]
              %before = phi {kind} [zeroinitializer, %entry], [%after, %lane]
              {taken}
              %y = call double @{name}({", ".join(f"double %x{k}" for k in numbers)})
              %after = insertelement {kind} %before, double %y, i32 %i
              %next = add i32 %i, 1
              %more = icmp ult i32 %next, {lanes}
              br i1 %more, label %lane, label %done
            done:
              ret {kind} %after
            }}"""
        return self._call(kind, f"{name}.{lanes}", [(kind, x) for x in args])

    # Memory.

    def _lay_out_regions(self) -> None:
        """As `Scratch.size` does."""

        def new(instruction: str) -> str:
            return self._new(instruction, self._entry)

        offset = str(self._scratch.fixed)
        for i, (size, period) in enumerate(self._scratch.regions):
            self._entry.append(f"%region{i} = getelementptr i8, ptr %scratch, i64 {offset}")
            rows = new(f"udiv i64 {new(f'add i64 %longest, {period - 1}')}, {period}")
            padded = new(f"add i64 {new(f'mul i64 {rows}, {size}')}, {ALIGNMENT - 1}")
            offset = new(f"add i64 {offset}, {new(f'and i64 {padded}, {-ALIGNMENT}')}")

    def _start_of(self, buffer: Buffer) -> tuple[str, int, int]:
        """A pointer, the buffer's offset from it, and the bytes from each element to the next."""
        if buffer in self._scratch.addresses:
            region, offset, stride = self._scratch.addresses[buffer]
            return "%scratch" if region is None else f"%region{region}", offset, stride
        if buffer not in self._names and buffer.data is None:
            slot = self._new(
                f"getelementptr ptr, ptr %arguments, i64 {buffer.argument}", self._entry
            )
            self._names[buffer] = self._new(f"load ptr, ptr {slot}", self._entry)
        elif buffer not in self._names and buffer.data is not None:
            name = self._names[buffer] = f"@table{next(self._numbers)}"
            data = buffer.data.tobytes()
            escaped = "\\" + data.hex("\\")
            constant = f'[{len(data)} x i8] c"{escaped}", align {ALIGNMENT}'
            self._globals[name] = f"{name} = private unnamed_addr constant {constant}"
        return self._names[buffer], 0, buffer.dtype.itemsize

    def _pointer(self, buffer: Buffer, index: Node, shift: int = 0) -> str:
        """To an element, or `shift` elements on. It has as many lanes as the index."""
        pointer, offset, stride = self._start_of(buffer)
        offset += shift * stride
        if index.is_constant:
            offset += int(index.detail) * stride
        else:
            position = f"{self._type(index)} {self._names[index]}"
            pointer = self._new(f"getelementptr [{stride} x i8], ptr {pointer}, {position}")
        lanes = self._lanes(index)
        kind = _vector_of("ptr", lanes)
        if lanes > 1 and buffer.varying:
            own = f"<{lanes} x i64> {self._progression(buffer.dtype.itemsize, lanes)}"
            pointer = self._new(f"getelementptr i8, {kind} {pointer}, {own}")
        return self._new(f"getelementptr i8, {kind} {pointer}, i64 {offset}") if offset else pointer

    def _is_contiguous(self, buffer: Buffer, index: Node) -> bool:
        """Whether the lanes of this index are neighbours in memory."""
        return (
            index.op == "ramp" and index.detail * self._start_of(buffer)[2] == buffer.dtype.itemsize
        )

    def _load(self, node: Node) -> str:
        buffer, index, lanes = node.detail, node.args[0], self._lanes(node)
        scalar = _scalar_type(node.dtype, in_memory=True)
        kind, alignment = _vector_of(scalar, lanes), node.dtype.itemsize

        def load(kind: str, index: Node, shift: int = 0) -> str:
            pointer = self._pointer(buffer, index, shift)
            if node.op == "load_lane":
                lane = self._value(node.args[1])
                pointer = self._new(f"getelementptr {scalar}, ptr {pointer}, i64 {lane}")
            return self._new(f"load {kind}, ptr {pointer}, align {alignment}")

        if index.lanes == 1:
            value = load(kind, index)
        elif self._is_contiguous(buffer, index):
            value = load(kind, index.args[0])
        elif index.op == "ramp":
            value = "poison"
            for lane in range(lanes):
                element = load(scalar, index.args[0], lane * index.detail)
                value = self._new(f"insertelement {kind} {value}, {scalar} {element}, i64 {lane}")
        else:
            name = f"llvm.masked.gather.{_suffix(scalar, lanes)}.{_suffix('ptr', lanes)}"
            value = self._call(kind, name, [*self._everywhere(buffer, index), (kind, "poison")])
        if node.dtype != BOOL:
            return value
        return self._new(f"icmp ne {kind} {value}, zeroinitializer")

    def _store(self, node: Node) -> None:
        buffer, (index, x), lanes = node.detail, node.args, self._lanes(node)
        scalar = _scalar_type(node.dtype, in_memory=True)
        kind, value = _vector_of(scalar, lanes), self._value(x, lanes)
        if node.dtype == BOOL:
            value = self._convert(value, BOOL, np.dtype(np.uint8), lanes)
        if index.lanes == 1 or self._is_contiguous(buffer, index):
            pointer = self._pointer(buffer, index if index.lanes == 1 else index.args[0])
            self._lines.append(f"store {kind} {value}, ptr {pointer}, align {node.dtype.itemsize}")
        else:
            name = f"llvm.masked.scatter.{_suffix(scalar, lanes)}.{_suffix('ptr', lanes)}"
            self._call("void", name, [(kind, value), *self._everywhere(buffer, index)])

    def _everywhere(self, buffer: Buffer, index: Node) -> list[tuple[str, str]]:
        """The pointers, alignment and mask of a gather or a scatter."""
        assert index.dtype == INDEX
        lanes = self._lanes(index)
        return [
            (_vector_of("ptr", lanes), self._pointer(buffer, index)),
            ("i32", str(buffer.dtype.itemsize)),
            (_vector_of("i1", lanes), _literal(1, BOOL, lanes)),
        ]
