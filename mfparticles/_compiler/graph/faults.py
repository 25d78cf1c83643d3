"""Where Python would raise, compiled code must stop: a failed assert, an index out of range, a singular matrix.

A *fault* is a node that stands for such an exception. Its value is a NaN, with a digest of its message in the spare
bits. A comparison would hide that NaN, so the *alarm* of a graph follows each fault to the end, past everything but a
branch that is not taken.
"""

import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence

from .expression import ONE, ZERO, Expr, apply, intern, reach_of, select, walk
from .operations import Reach

_QUIET_NAN, _PAYLOAD = 0x7FF8 << 48, 2**32 - 1


def fault(message: str) -> Expr:
    return intern("fault", (), message, False)


def code_of(message: str) -> float:
    """Return the NaN that stands for a message. Sums pass it on unchanged."""
    return float(struct.unpack("d", struct.pack("Q", _QUIET_NAN | zlib.crc32(message.encode(errors="replace"))))[0])


def message_of(code: float, messages: Iterable[str]) -> str | None:
    def payload(value: float) -> int:
        return int(struct.unpack("Q", struct.pack("d", value))[0] & _PAYLOAD)

    return next((message for message in messages if payload(code_of(message)) == payload(code)), None)


def alarm(roots: Sequence[Expr], of_inputs: Mapping[Expr, Expr] | None = None) -> Expr:
    """Return a graph that is zero, or the NaN of a fault on which a root depends. `of_inputs` has inputs' alarms."""
    found = dict(of_inputs or {})
    for node in walk(roots):
        if node.op == "fault":
            found[node] = node
        elif any(arg in found for arg in node.args):
            of = [found.get(arg, ZERO) for arg in node.args]
            if node.op == "select":
                found[node] = of[0] + select(node.args[0], of[1], of[2])
            elif node.op == "pair_sum":
                found[node] = node.data._replace(kernel=alarm([node.data.kernel])).over([ONE, *node.args[1:]])
            elif reach_of(node) is Reach.PARTICLE:
                found[node] = sum(dict.fromkeys(of), ZERO)
            else:  # the alarm passes from one particle to the others as their values do
                found[node] = apply("average" if reach_of(node) is Reach.WHOLE else node.op, sum(of, ZERO))
    return sum(dict.fromkeys(found.get(root, ZERO) for root in roots), ZERO)
