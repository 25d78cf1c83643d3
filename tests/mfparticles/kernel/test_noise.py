import itertools

import numpy as np
import pytest
from scipy import special, stats

from mfparticles._compiler.kernel import driver
from mfparticles._compiler.machine import noise
from mfparticles._compiler.machine.generators import philox, threefry
from mfparticles._compiler.machine.noise import Purpose, draw
from mfparticles._compiler.step.step import Phases

MASK = 2**32 - 1


def words(text):
    return [int(word, 16) for word in text.split()]


PI = words("243f6a88 85a308d3 13198a2e 03707344")
PI_KEY = words("a4093822 299f31d0 082efa98 ec4e6c89")


def compiled(generator, counter, key):
    """The kernel's four words for one counter."""
    out, (slot, *rest) = np.empty(noise.GROUP, np.uint32), counter
    fill = noise.Fill(noise.compile_filler("bits", generator))
    fill(out.ctypes.data, slot // 32 * 128, 128, *rest, noise.key_of(key[0] | key[1] << 32), out.ctypes.data)
    return out[slot % 32 :: 32].tolist()


def plain_threefry(counter, key, rounds):
    turns = [(10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)]
    keys = [*key, 0x1BD11BDA ^ key[0] ^ key[1] ^ key[2] ^ key[3]]
    x = [(word + k) & MASK for word, k in zip(counter, key, strict=True)]
    for r in range(rounds):
        for (a, b), turn in zip([(0, 3), (2, 1)] if r % 2 else [(0, 1), (2, 3)], turns[r % 8], strict=True):
            x[a] = (x[a] + x[b]) & MASK
            x[b] = (x[b] << turn | x[b] >> 32 - turn) & MASK ^ x[a]
        if (r + 1) % 4 == 0:
            s = (r + 1) // 4
            x = [(x[j] + keys[(s + j) % 5] + s * (j == 3)) & MASK for j in range(4)]
    return x


@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ([0] * 4, [0] * 2, "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ([MASK] * 4, [MASK] * 2, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (PI, PI_KEY[:2], "d16cfe09 94fdcceb 5001e420 24126ea1"),
    ],
)
def test_philox_known_answers(counter, key, answer):
    assert compiled(philox, counter, key) == words(answer)


@pytest.mark.parametrize(
    ("counter", "key", "after_13", "after_20"),
    [
        ([0] * 4, [0] * 4, "531c7e4f 39491ee5 2c855a92 3d6abf9a", "9c6ca96a e17eae66 fc10ecd4 5256a7d8"),
        ([MASK] * 4, [MASK] * 4, "c4189358 1c9cc83a d5881c67 6a0a89e0", "2a881696 57012287 f6c7446e a16a6732"),
        (PI, PI_KEY, "4aa71d8f 734738c2 431fc6a8 ae6debf1", "59cd1dbb b8879579 86b5d00c ac8b6d84"),
    ],
)
def test_threefry_known_answers(counter, key, after_13, after_20):
    """Random123 publishes answers for 13 and 20 rounds. They prove the plain version, and that proves the kernel."""
    assert plain_threefry(counter, key, 13) == words(after_13)
    assert plain_threefry(counter, key, 20) == words(after_20)
    assert compiled(threefry, counter, key[:2]) == plain_threefry(counter, [*key[:2], 0, 0], 12)


def test_normals_are_box_muller_to_single_precision():
    found = draw("normal", 5, Purpose.IDIOSYNCRATIC, 4096, step=3, path=2).reshape(-1, 4, 32)
    bits = np.array(
        [plain_threefry([slot, 3, 2, Purpose.IDIOSYNCRATIC.word()], [5, 0, 0, 0], 12) for slot in range(1024)]
    )
    for pair in (0, 2):
        first, second = bits[:, pair], bits[:, pair + 1]
        radius, angle = np.sqrt(-2 * np.log((first | 1) / 2**32)), (second << 1).astype(np.int32) * np.pi / 2**32
        expected = radius * np.array([np.sin(angle), np.cos(angle) * (1 - 2 * (second >> 31))])
        np.testing.assert_allclose(found[:, pair : pair + 2].swapaxes(0, 1).reshape(2, -1), expected, atol=3e-6)


@pytest.mark.parametrize("purpose", [Purpose.IDIOSYNCRATIC, Purpose.COMMON])
def test_moments_and_tails(purpose):
    z = draw("normal", 0, purpose, 2**23)
    for degree in range(1, 7):  # Hermite polynomials have mean 0 and variance degree!
        assert abs(special.eval_hermitenorm(degree, z).mean()) < 4 * np.sqrt(special.factorial(degree) / len(z))
    for level, sign in itertools.product((1, 2, 3, 4, 4.5), (-1, 1)):
        expected = len(z) * stats.norm.sf(level)
        assert abs((sign * z > level).sum() - expected) < 4 * np.sqrt(expected)
    assert np.abs(z).max() < 6.67


@pytest.mark.parametrize(("kind", "law"), [("normal", "norm"), ("uniform", "uniform"), ("exponential", "expon")])
def test_distributions(kind, law):
    assert stats.kstest(draw(kind, 1, Purpose.ACTION, 2**19), law).pvalue > 1e-3


@pytest.mark.parametrize("purpose", [Purpose.IDIOSYNCRATIC, Purpose.INITIAL])
@pytest.mark.parametrize(
    "change",
    [
        *({"first": lag} for lag in (1, 32, 64, 128, 1024)),
        {"step": 1},
        {"path": 1},
        {"component": 1},
        {"seed": 1},
        {"seed": 2**32},
        {"purpose": Purpose.ACTION},
    ],
    ids=str,
)
def test_independence(purpose, change):
    address = {"seed": 0, "purpose": purpose, "size": 2**20}
    a, b = draw("normal", **address), draw("normal", **(address | change))
    assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 2**10
    assert abs(np.corrcoef(a * a, b * b)[0, 1]) < 4 / 2**10


def test_a_draw_depends_on_its_address_alone():
    whole = draw("normal", 2**200, Purpose.IDIOSYNCRATIC, 1000)
    np.testing.assert_array_equal(draw("normal", 2**200, Purpose.IDIOSYNCRATIC, 301, first=77), whole[77:378])
    assert not np.array_equal(whole, draw("normal", 0, Purpose.IDIOSYNCRATIC, 1000))


def test_the_driver_numbers_the_phases_in_their_order():
    assert [getattr(driver, name.upper()) for name in Phases._fields] == list(range(len(Phases._fields)))
