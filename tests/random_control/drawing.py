"""Draws a problem's description and its tags from a generator of random numbers.

No wall absorbs, since `solve` refuses such a model.
"""

import math

from tests.random_control.terms import Cost, Curve, Scalar, Split, Start, Units


def draw(rng):
    """A `Scalar` or a `Split`, and its tags."""
    time = {"horizon": rng.uniform(0.5, 3), "discount": rng.uniform(0.2, 1.5) * (rng.random() < 0.3)}
    described, tags = (_split if rng.random() < 0.06 else _scalar)(rng, time)
    return described, (*tags, *["discount"] * bool(time["discount"]))


def draw_units(rng):
    if rng.random() > 0.25:
        return Units()
    state, action, reward = (10 ** rng.uniform(-3, 3, 3)).tolist()
    return Units(state, action, reward, state * rng.uniform(-20, 20), reward * rng.uniform(-20, 20))


def _pick(rng, **chances):
    return str(rng.choice(list(chances), p=[chance / sum(chances.values()) for chance in chances.values()]))


def _between(rng, low, high):
    """Uniform in the logarithm."""
    return low * (high / low) ** rng.random()


def _sign(rng):
    return 1.0 if rng.random() < 0.5 else -1.0


def _scalar(rng, time):
    noise = _pick(rng, own=66, none=18, common=16)
    walls = _pick(rng, open=76, reflect=12, periodic=12)
    price = _pick(rng, quadratic=58, linear=16, kinked=18, fuel=8)
    is_warm = price == "quadratic" and noise != "none" and rng.random() < 0.3
    # Under common noise, a model that reads the mean has no scalar solution. On a circle the mean is refused.
    reads_mean = noise != "common" and walls != "periodic" and rng.random() < 0.42
    has_gain, on_circle = rng.random() < 0.2, walls == "periodic"
    ends = {
        "open": (-math.inf, math.inf),
        "reflect": (-rng.uniform(1, 2.5), rng.uniform(1, 2.5)),
        "periodic": (-math.pi, math.pi),
    }[walls]
    cost, bounds = _cost(rng, price)
    drift, motion = _drift(rng, on_circle)
    start = _start(rng, walls, point=0.3 if noise == "none" else 0.1)
    reward, terminal = _rewards(rng, on_circle)
    wave = ("sine", rng.uniform(0.2, 0.6), 1.0, rng.uniform(-3, 3))
    multiplier = Curve(("constant", rng.uniform(-1, 1)), ("sine", rng.uniform(0, 1), rng.uniform(1, 3), rng.random()))
    own = 0.0 if noise == "none" else rng.uniform(0.3, 1.0)
    described = Scalar(
        start=start,
        drift=drift,
        gain=Curve(("constant", 1.0), *[wave] * has_gain),
        reward=reward,
        terminal=terminal,
        cost=cost,
        own_noise=0.0 if noise == "common" and rng.random() < 0.15 else own,
        common_noise=rng.uniform(0.3, 0.8) * (noise == "common"),
        temperature=_between(rng, 0.02, 0.5) * is_warm,
        walls=None if walls == "open" else walls,
        ends=ends,
        pull=_between(rng, 0.5, 5) * reads_mean,
        multiplier=multiplier if reads_mean else Curve(),
        **time,
    )
    traits = {
        "no-noise": noise == "none",
        "common": noise == "common",
        "point": start.law == "point",
        "temperature": is_warm,
        "mean-field": reads_mean,
        "gain": has_gain,
        walls: walls != "open",
    }
    return described, (motion, price, bounds, *(tag for tag, holds in traits.items() if holds))


def _cost(rng, price):
    """Without a quadratic part the best action is at a bound, so both bounds are then moderate."""
    is_strict = price in ("quadratic", "kinked")
    chances = {"free": 25, "binding": 25, "loose": 13, "one-sided": 15, "from-0": 14, "off-0": 8}
    bounds = _pick(rng, **(chances if is_strict else {"binding": 65, "from-0": 25, "off-0": 10}))
    near, far = rng.uniform(0.2, 1.5), rng.uniform(0.5, 2)
    low, high = {
        "free": (-math.inf, math.inf),
        "binding": (-near, far),
        "loose": [(-5.0, 1000.0), (-50.0, 50.0), (-near, 100.0)][rng.integers(3)],
        "one-sided": (-near, math.inf),
        "from-0": (0.0, [math.inf, 20.0, far][rng.integers(3)] if is_strict else far),
        "off-0": (near / 3, near / 3 + far),
    }[bounds]
    if rng.random() < (0.25 if bounds == "from-0" else 0.5):
        low, high = -high, 0.0 - low
    quadratic = _between(rng, 0.1, 4) * is_strict
    linear = rng.uniform(-0.4, 0.4) * (price == "linear")
    return Cost(quadratic, linear, _between(rng, 0.05, 0.8) * (price in ("kinked", "fuel")), low, high), bounds


def _drift(rng, on_circle):
    kind = "sine" if on_circle else _pick(rng, affine=35, wells=25, sine=20, tanh=20)
    size, centre = rng.uniform(0.3, 1.2), rng.uniform(-0.5, 0.5)
    rate = float(rng.integers(1, 3)) if on_circle else rng.uniform(0.8, 2)
    terms = {
        "affine": [("linear", rng.uniform(-1.2, 0.2), 1.0, centre)],
        "wells": [("linear", size, 1.0, centre), ("cube", -size * rng.uniform(0.5, 1), 1.0, centre)],
        "sine": [("sine", size * _sign(rng), rate, centre), ("constant", rng.uniform(-0.3, 0.3))],
        "tanh": [("tanh", size * _sign(rng), rate, centre), ("linear", -rng.uniform(0, 0.5))],
    }
    return Curve(*terms[kind]), kind


def _start(rng, walls, point):
    if walls == "reflect":
        centre, width, law = rng.uniform(-0.4, 0.4), rng.uniform(0.2, 0.6), "uniform"
    else:
        centre, width, law = rng.uniform(-1.2, 1.2), rng.uniform(0.2, 0.8), _pick(rng, normal=3, uniform=1)
    return Start("point", centre) if rng.random() < point else Start(law, centre, width)


def _rewards(rng, on_circle, even=False):
    """The running reward and the terminal one. One of them may be zero."""

    def curve():
        def centre():
            return 0.0 if even else rng.uniform(-1.5, 1.5)

        if on_circle:
            rates = range(1, rng.integers(2, 4))
            return Curve(*(("cosine", rng.uniform(0.3, 1.5) / k, float(k), 2 * centre()) for k in rates))
        bowl = ("square", -_between(rng, 0.1, 1.5), 1.0, centre())
        bump = ("bump", rng.uniform(0.5, 2) * _sign(rng), rng.uniform(1, 2.5), centre())
        wave = ("cosine", rng.uniform(0.3, 1) * _sign(rng), rng.uniform(1, 2.5), centre())
        return Curve(*[[bowl], [bowl], [bowl, bump], [bowl, wave], [bump], [wave]][rng.integers(6)])

    which = _pick(rng, both=60, running=25, terminal=15)
    return Curve() if which == "terminal" else curve(), Curve() if which == "running" else curve()


def _split(rng, time):
    """The offset's problem is even, so its best feedback is odd and leaves the offset's mean at 0, as it must."""
    shared = {"cost": Cost(_between(rng, 0.4, 3)), **time}
    reward, terminal = _rewards(rng, False, even=True)
    offset = Scalar(
        start=Start("normal", 0.0, rng.uniform(0.2, 0.6)),
        drift=Curve(("linear", -rng.uniform(0.1, 1))),
        reward=reward,
        terminal=terminal,
        own_noise=rng.uniform(0.3, 0.8),
        **shared,
    )
    reward, terminal = _rewards(rng, False)
    drift, motion = _drift(rng, False)
    mean = Scalar(
        start=Start("point", rng.uniform(-1.2, 1.2)),
        drift=drift,
        reward=reward,
        terminal=terminal,
        common_noise=rng.uniform(0.3, 0.8),
        **shared,
    )
    return Split(offset, mean), (motion, "quadratic", "free", "common", "mean-field", "split")
