"""Instructions on doubles that take more than one line of LLVM: conversions, look-ups, searches and sorts."""

from .emitter import Emitter, Value, constant


def on_sorted(e: Emitter, routine: str, size: Value, result: Value, *operands: Value) -> Value:
    """Call a routine of `sorting`."""
    from . import sorting  # Numba takes a third of a second to import, and reading files does not need it

    e.call_address(sorting.address(routine, 1 + len(operands)), size, result, *operands)
    return result


def add_term(e: Emitter, total: Value, *factors: Value) -> Value:
    """Add a term to a running sum. A term that is given as two factors is fused into the sum."""
    return e.fma(factors[0], factors[1], total) if len(factors) == 2 else e.op("fadd", factors[0], total)


def integer(e: Emitter, x: Value, element: str) -> Value:
    """Convert to an integer, with some value even if `x` is out of range. Without `freeze`, LLVM assumes it is not."""
    return e.let(element, x.lanes, f"freeze {e.cast('fptosi', x, element)}")


def scalar(e: Emitter, uniform: Value) -> Value:
    return e.lane(uniform, 0) if uniform.lanes else uniform


def address(e: Emitter, table: Value) -> Value:
    """Return the pointer that a register holds as a double."""
    return e.cast("inttoptr", e.cast("fptosi", scalar(e, table), "i64"), "ptr")


def look_up(e: Emitter, table: Value, last: Value, index: Value) -> Value:
    """Read the table at each lane's index. An untaken branch may hold any index, so all are clipped to the table."""
    index = e.select(e.compare("ult", index, 0.0), 0.0, index)
    index = e.select(e.compare("ogt", index, last), last, index)
    return e.load_each(address(e, table), e.cast("fptosi", index, "i32"))


def count(e: Emitter, predicate: str, table: Value, last: Value, x: Value) -> Value:
    """Count by binary search, with one step for each bit of the table's length, so that all lanes keep together."""
    length = e.op("fadd", scalar(e, last), 1.0)
    bits = e.op("sub", e.op("lshr", e.cast("bitcast", length, "i64"), 52), 1022)
    top = e.cast("bitcast", e.op("shl", e.op("add", bits, 1022), 52), "double")
    state = [constant("double", x.lanes, 0.0), top]
    with e.loop(0, bits, 1, state):
        count, step = state
        index = e.op("fadd", count, e.splat(e.op("fsub", step, 1.0), x.lanes))
        passes = e.op("and", e.compare("ole", index, last), e.compare(predicate, look_up(e, table, last, index), x))
        state[:] = e.select(passes, e.op("fadd", index, 1.0), count), e.op("fmul", step, 0.5)
    return state[0]
