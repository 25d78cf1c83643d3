"""An edit of anything that a called Numba helper reads changes its digest, and all of it reaches a worker."""

import pickle
import sys
import types

import numba
import numpy as np
import pytest

from mfparticles._compiler.kernel.helper_contents import HelperContents
from mfparticles._compiler.kernel.helper_pickles import packed
from mfparticles._compiler.kernel.ufuncs import ufunc_digest
from tests.helpers import python

HEAD = "import collections, enum, numba, numba.experimental, numba.extending, numpy as np, constants\n"
# Each is what comes before the helper, and the helper's expression. With V replaced by a number, that is V x.
READS = {
    "nested tuple": ("T = (1, (2.0, V))", "T[1][1] * x"),
    "named tuple": ("T = collections.namedtuple('Pair', 'a b')(1.0, V)", "T.b * x"),
    "array in a tuple": ("T = (np.array([1.0, V]),)", "T[0][1] * x"),
    "array's shape": ("A = np.zeros(6).reshape(int(V), -1)", "len(A) * x"),
    "record array": ("A = np.array([(V,)], [('gain', float)])", "A[0].gain * x"),
    "literal tuple": ("", "(1.0, V)[int(x > -9)] * x"),
    "string": ("S = 'a' * int(V)", "len(S) * x"),
    "complex number": ("Z = V * 1j", "Z.imag * x"),
    "closure": ("g = (lambda t: numba.njit(lambda x: t[0] * x))((V,))", "g(x)"),
    "default": ("g = numba.njit(lambda x, gain=V: gain * x)", "g(x)"),
    "nested code": ("T = (V,)", "(lambda y: T[0] * y)(x)"),
    "comprehension": ("", "[V * y for y in (x, x)][0]"),
    "module attribute": ("constants.GAIN = V", "constants.GAIN * x"),
    "deep attribute": ("constants.inner.TABLE = (V,)", "constants.inner.TABLE[0] * x"),
    "module as an argument": ("constants.GAIN = V; g = numba.njit(lambda m: m.GAIN)", "g(constants) * x"),
    "helper in a module": ("constants.g = numba.njit(lambda x: V * x)", "constants.g(x)"),
    "helper in a tuple": ("T = (numba.njit(lambda x: V * x),)", "T[0](x)"),
    "recursion": ("T = (V,)\n@numba.njit\ndef g(x, n):\n    return T[0] * x if n < 1 else g(x, n - 1)", "g(x, 2)"),
    "enum": ("class E(enum.Enum):\n    A = V", "E.A.value * x"),
    "enum's member": ("class E(enum.IntEnum):\n    A, B = 2, 3\nM = E(int(V))", "M.value * x"),
    "vectorize": ("g = numba.vectorize(lambda x: V * x)", "g(x)"),
    "cfunc": ("g = numba.cfunc('f8(f8)')(lambda x: V * x)", "g(x)"),
    "register_jitable": ("@numba.extending.register_jitable\ndef g(x):\n    return V * x", "g(x)"),
    "overload": ("def g(x): pass\nnumba.extending.overload(g)(lambda x: lambda x: V * x)", "g(x)"),
}
ONLY_DIGESTED = {
    "library function": ("g = np.sin if V == 2 else np.cos", "g(x)"),
    "option": ("g = numba.njit(lambda x: 1 / x, error_model='numpy' if V == 2 else 'python')", "g(x)"),
    "signature": ("g = numba.njit('f4(f4)' if V == 2 else 'f8(f8)')(lambda x: x)", "g(x)"),
    "jitclass": (
        "@numba.experimental.jitclass([])\nclass C:\n    def __init__(self): pass\n    def gain(self): return V",
        "C().gain() * x",
    ),
}


@pytest.fixture
def helper(monkeypatch):
    def make(before, expression, value):
        module, constants = types.ModuleType("users_file"), types.ModuleType("constants")
        constants.inner = types.ModuleType("constants.inner")
        for each in (module, constants, constants.inner):
            monkeypatch.setitem(sys.modules, each.__name__, each)
        source = f"{HEAD}{before}\n@numba.njit\ndef f(x):\n    return {expression}"
        exec(source.replace("V", repr(value)), vars(module))
        return module.f

    return make


@pytest.mark.parametrize("kind", READS | ONLY_DIGESTED)
def test_the_digest_follows_an_edit_and_nothing_else(helper, kind):
    case = (READS | ONLY_DIGESTED)[kind]
    digest = HelperContents(helper(*case, 2.0)).digest
    assert HelperContents(helper(*case, 3.0)).digest != digest
    assert HelperContents(helper(f"\n\nUNREAD = 1\n{case[0]}", case[1], 2.0)).digest == digest


def test_compiling_a_helper_leaves_its_digest(helper):
    function = helper(*READS["vectorize"], 2.0)
    before = HelperContents(function).digest
    assert function(1.0) == 2
    assert HelperContents(function).digest == before


@pytest.mark.slow
def test_a_process_without_the_users_files_gets_the_same_helpers(helper, tmp_path):
    sent = {kind: packed(helper(*case, 3.0)) for kind, case in READS.items()}
    (tmp_path / "sent").write_bytes(pickle.dumps(sent))
    code = (
        "import pickle; from mfparticles._compiler.kernel.helper_pickles import unpacked\n"
        "for kind, data in pickle.load(open('sent', 'rb')).items(): print(kind); assert unpacked(data)(2.0) == 6, kind"
    )
    assert python(code, cwd=tmp_path).splitlines() == list(READS)


def test_a_users_ufunc_is_known_by_its_values():
    def ufunc(gain):
        return numba.vectorize(["f8(f8)"])(lambda x: gain * x).ufunc

    assert ufunc_digest(ufunc(2.0)) == ufunc_digest(ufunc(2.0)) != ufunc_digest(ufunc(2.001))
    assert not ufunc_digest(np.sin)
