"""A small writer of LLVM IR with explicit vectors.

Nothing is left to an auto-vectoriser or to fast-math flags: the order of every sum and each fused multiply-add is
written out, so that results do not depend on the width of the machine's vector registers.
"""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

# Vectors that do not fit in registers go on the stack. Left to the caller's alignment, each would straddle two cache
# lines in most processes, and a step would take a tenth longer.
_ATTRIBUTES = 'nounwind alignstack(64) "stackrealign" "min-legal-vector-width"="512"'
_SUFFIX = {"double": "f64", "float": "f32"}


class Value(NamedTuple):
    element: str
    lanes: int  # 0 for a scalar
    name: str

    @property
    def type(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


Operand = Value | float


def constant(element: str, lanes: int, number: float) -> Value:
    if element in _SUFFIX:
        rounded = struct.unpack("f", struct.pack("f", number))[0] if element == "float" else number
        text = f"0x{struct.unpack('Q', struct.pack('d', rounded))[0]:016X}"
    else:
        text = str(int(number))
    return Value(element, lanes, f"splat ({element} {text})" if lanes else text)


def sequence(element: str, numbers: Sequence[int]) -> Value:
    return Value(element, len(numbers), f"<{', '.join(f'{element} {n}' for n in numbers)}>")


def _like(model: Value, operand: Operand) -> Value:
    return operand if isinstance(operand, Value) else constant(model.element, model.lanes, operand)


class Emitter:
    """One function that returns nothing. `arguments` holds its parameters, in the order of their `types`."""

    def __init__(self, types: Sequence[str]) -> None:
        self.arguments = [Value(kind, 0, f"%arg{i}") for i, kind in enumerate(types)]
        self.declarations: set[str] = set()
        self._lines, self._block, self._count = ["entry:"], "entry", 0
        self._stack: list[str] = []

    def text(self, name: str) -> str:
        head = f"define void @{name}({', '.join(map(str, self.arguments))}) {_ATTRIBUTES} {{"
        return "\n".join([head, self._lines[0], *self._stack, *self._lines[1:], "ret void", "}"])

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def let(self, element: str, lanes: int, instruction: str) -> Value:
        result = Value(element, lanes, f"%{self._fresh()}")
        self._lines.append(f"{result.name} = {instruction}")
        return result

    def op(self, name: str, a: Value, b: Operand) -> Value:
        return self.let(a.element, a.lanes, f"{name} {a}, {_like(a, b).name}")

    def compare(self, predicate: str, a: Value, b: Operand) -> Value:
        return self.let("i1", a.lanes, f"{'f' if a.element in _SUFFIX else 'i'}cmp {predicate} {a}, {_like(a, b).name}")

    def select(self, condition: Value, a: Operand, b: Value) -> Value:
        return self.let(b.element, b.lanes, f"select {condition}, {_like(b, a)}, {b}")

    def cast(self, how: str, a: Value, element: str, lanes: int | None = None) -> Value:
        target = Value(element, a.lanes if lanes is None else lanes, "")
        return self.let(element, target.lanes, f"{how} {a} to {target.type}")

    def call(self, function: str, first: Value, *rest: Operand) -> Value:
        args = [first, *(_like(first, operand) for operand in rest)]
        self.declarations.add(f"declare {first.type} @{function}({', '.join(arg.type for arg in args)})")
        return self.let(first.element, first.lanes, f"call {first.type} @{function}({', '.join(map(str, args))})")

    def intrinsic(self, name: str, first: Value, *rest: Operand) -> Value:
        width = f"v{first.lanes}" if first.lanes else ""
        return self.call(f"llvm.{name}.{width}{_SUFFIX[first.element]}", first, *rest)

    def fma(self, a: Value, b: Operand, c: Operand) -> Value:
        """Emit a b + c, which is rounded once where the processor can, and twice where it cannot."""
        return self.intrinsic("fmuladd", a, b, c)

    def zero_like(self, model: Value) -> Value:
        return _like(model, 0.0)

    def total(self, x: Value) -> Value:
        """Return the sum of the lanes, by halves."""
        while (half := x.lanes // 2) > 0:
            x = self.op("fadd", self.shuffle(x, range(half)), self.shuffle(x, range(half, 2 * half)))
        return self.lane(x, 0)

    def negative(self, x: Value) -> Value:
        return self.let(x.element, x.lanes, f"fneg {x}")

    def polynomial(self, x: Value, coefficients: Sequence[float]) -> Value:
        """Evaluate a polynomial by Horner's rule. The constant term comes first."""
        result = _like(x, coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            result = self.fma(result, x, coefficient)
        return result

    def shuffle(self, a: Value, lanes: Sequence[int], b: Value | None = None) -> Value:
        """Pick from the lanes of `a`, and after them those of `b`."""
        second = b or a._replace(name="poison")
        return self.let(a.element, len(lanes), f"shufflevector {a}, {second}, {sequence('i32', lanes)}")

    def lane(self, a: Value, index: Value | int) -> Value:
        return self.let(a.element, 0, f"extractelement {a}, {_like(Value('i32', 0, ''), index)}")

    def look_up(self, entries: Value, indices: Value) -> Value:
        """Emit `entries[i % 8]` for each lane. In pieces of eight lanes, this becomes one instruction if the entries
        fit in one register."""
        groups = (self.op("and", self.shuffle(indices, range(i, i + 8)), 7) for i in range(0, indices.lanes, 8))
        pieces = [self.gather([self.lane(entries, self.lane(group, i)) for i in range(8)]) for group in groups]
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [self.shuffle(a, range(2 * a.lanes), b) for a, b in pairs]
        return pieces[0]

    def gather(self, scalars: Sequence[Value]) -> Value:
        result = Value(scalars[0].element, len(scalars), "poison")
        for i, scalar in enumerate(scalars):
            result = self.let(result.element, result.lanes, f"insertelement {result}, {scalar}, i32 {i}")
        return result

    def splat(self, scalar: Value, lanes: int) -> Value:
        return self.shuffle(self.gather([scalar]), [0] * lanes) if lanes else scalar

    def scratch(self, words: int) -> Value:
        """Reserve this many 64-bit words on the stack, and return a pointer to them."""
        result = Value("ptr", 0, f"%{self._fresh()}")
        self._stack.append(f"{result.name} = alloca i64, i64 {words}, align 64")
        return result

    def call_address(self, address: int, *args: Value) -> None:
        self._lines.append(f"call void inttoptr (i64 {address} to ptr)({', '.join(map(str, args))})")

    def load_each(self, pointer: Value, indices: Value) -> Value:
        """Return the double at each lane's own index."""
        if not (lanes := indices.lanes):
            return self.load("double", 0, pointer, indices)
        addresses = self.let("ptr", lanes, f"getelementptr double, {pointer}, {indices}")
        kind, every = f"<{lanes} x double>", constant("i1", lanes, 1)
        name = f"@llvm.masked.gather.v{lanes}f64.v{lanes}p0"
        self.declarations.add(f"declare {kind} {name}({addresses.type}, i32, {every.type}, {kind})")
        return self.let("double", lanes, f"call {kind} {name}({addresses}, i32 8, {every}, {kind} poison)")

    def call_each(self, function: str, *args: Value) -> Value:
        """Call a function of the C library on each lane, in a loop."""
        if not (lanes := args[0].lanes):
            return self.call(function, *args)
        buffer = self.scratch(lanes * len(args))
        for j, arg in enumerate(args):
            self.store(arg, buffer, j * lanes)
        with self.loop(0, constant("i64", 0, lanes), 1, []) as i:
            scalars = (self.load("double", 0, buffer, self.op("add", i, j * lanes)) for j in range(len(args)))
            self.store(self.call(function, *scalars), buffer, i)
        return self.load("double", lanes, buffer, 0)

    def except_where(self, rare: Value, usual: Value, otherwise: Callable[[], Value]) -> Value:
        """Return `usual`, but `otherwise()` in the `rare` lanes. That code runs only if there is such a lane."""
        some = self.compare("ne", self.cast("bitcast", rare, f"i{rare.lanes}", 0), 0) if rare.lanes else rare
        mend, done, before = self._fresh(), self._fresh(), self._block
        unlikely = '!prof !{!"branch_weights", i32 1, i32 100000}'
        self._lines += [f"br {some}, label %{mend}, label %{done}, {unlikely}", f"{mend}:"]
        self._block = mend
        mended = self.select(rare, otherwise(), usual)
        self._lines += [f"br label %{done}", f"{done}:"]
        origins, self._block = f"[{usual.name}, %{before}], [{mended.name}, %{self._block}]", done
        return self.let(usual.element, usual.lanes, f"phi {usual.type} {origins}")

    def offset(self, pointer: Value, element: str, index: Value | int) -> Value:
        return self.let("ptr", 0, f"getelementptr {element}, {pointer}, {_like(Value('i64', 0, ''), index)}")

    def load(self, element: str, lanes: int, pointer: Value, index: Value | int) -> Value:
        address = self.offset(pointer, element, index)
        return self.let(element, lanes, f"load {Value(element, lanes, '').type}, {address}, align 4")

    def store(self, value: Value, pointer: Value, index: Value | int, *, volatile: bool = False) -> None:
        address = self.offset(pointer, value.element, index)
        self._lines.append(f"store {'volatile ' * volatile}{value}, {address}, align 4")

    def prefetch(self, address: Value) -> None:
        self.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        self._lines.append(f"call void @llvm.prefetch.p0({address}, i32 0, i32 3, i32 1)")

    @contextlib.contextmanager
    def loop(self, start: Value | int, stop: Value, step: int, carried: list[Value]) -> Iterator[Value]:
        """Emit `for i in range(start, stop, step)`. The body reads and replaces the entries of `carried` in place."""
        head, body, done, before = self._fresh(), self._fresh(), self._fresh(), self._block
        initial = [_like(stop, start), *carried]
        current = [value._replace(name=f"%{self._fresh()}") for value in initial]
        self._lines += [f"br label %{head}", f"{head}:"]
        phis = len(self._lines)
        self._lines += [f"br {self.compare('slt', current[0], stop)}, label %{body}, label %{done}", f"{body}:"]
        self._block, carried[:] = body, current[1:]
        yield current[0]
        following = [self.op("add", current[0], step), *carried]
        self._lines[phis:phis] = [
            f"{now.name} = phi {now.type} [{first.name}, %{before}], [{later.name}, %{self._block}]"
            for now, first, later in zip(current, initial, following, strict=True)
        ]
        self._lines += [f"br label %{head}", f"{done}:"]
        self._block, carried[:] = done, current[1:]
