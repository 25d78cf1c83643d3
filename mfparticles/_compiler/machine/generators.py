"""Two counter-based generators, each a keyed map from four 32-bit words to four random ones.

Both are from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3". A generator takes the
three counter words that all lanes share, emits its set-up, and returns the function that emits one vector's work.
"""

from collections.abc import Callable

from .emitter import Emitter, Value, constant

LANES = 32  # slots in a vector. The addresses of the draws depend on it, so it can never change
Words = Callable[[Value], list[Value]]
_ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))


def philox(e: Emitter, shared: list[Value], key: Value, rounds: int = 10) -> Words:
    """Set up Philox4x32. Words sit in the low halves of 64-bit lanes, as the wide multiply needs them."""
    halves = key, e.op("lshr", key, 32)
    steps, multipliers = (0x9E3779B9, 0xBB67AE85), (0xD2511F53, 0xCD9E8D57)
    rest = [e.splat(word, LANES) for word in shared]

    def words(slot: Value) -> list[Value]:
        c0, c1, c2, c3 = e.cast("zext", slot, "i64"), *rest
        for r in range(rounds):
            k0, k1 = (e.splat(e.op("add", half, r * step), LANES) for half, step in zip(halves, steps, strict=True))
            p, q = (e.op("mul", e.op("and", c, 0xFFFFFFFF), m) for c, m in zip((c0, c2), multipliers, strict=True))
            c0, c2 = (e.op("xor", e.op("lshr", a, 32), e.op("xor", b, k)) for a, b, k in ((q, c1, k0), (p, c3, k1)))
            c1, c3 = q, p
        return [e.cast("trunc", word, "i32") for word in (c0, c1, c2, c3)]

    return words


def threefry(e: Emitter, shared: list[Value], key: Value, rounds: int = 12) -> Words:
    """Set up Threefry4x32, with the key's upper half zero. It never leaves 32-bit lanes, so it is the faster."""
    k0, k1, *rest = (e.splat(e.cast("trunc", word, "i32"), LANES) for word in (key, e.op("lshr", key, 32), *shared))
    zero = constant("i32", LANES, 0)
    keys = [k0, k1, zero, zero, e.op("xor", e.op("xor", k0, k1), 0x1BD11BDA)]
    schedule = [[*(keys[(s + j) % 5] for j in range(3)), e.op("add", keys[(s + 3) % 5], s)] for s in range(6)]

    def words(slot: Value) -> list[Value]:
        x = [e.op("add", word, k) for word, k in zip([slot, *rest], schedule[0], strict=True)]
        for r in range(rounds):
            for (a, b), turn in zip(((0, 3), (2, 1)) if r % 2 else ((0, 1), (2, 3)), _ROTATIONS[r % 8], strict=True):
                x[a] = e.op("add", x[a], x[b])
                x[b] = e.op("xor", e.call(f"llvm.fshl.v{LANES}i32", x[b], x[b], turn), x[a])
            if r % 4 == 3:
                x = [e.op("add", word, k) for word, k in zip(x, schedule[r // 4 + 1], strict=True)]
        return x

    return words
