"""Seeded random models with policies, of every kind that a learner takes. Nothing keeps them tame."""

import numpy as np

import mfparticles as mf

BENDS = (np.sin, np.tanh, lambda v: v, lambda v: -(v**3) / 3, lambda v: np.exp(-v * v), np.abs)


def pick(random, choices):
    return choices[random.integers(len(choices))]


def random_model(random, d, p):
    c, (push, cost, herd) = random.normal(size=12), (pick(random, BENDS) for _ in range(3))
    price, sigma = 10 ** random.uniform(-1.3, 0.5), pick(random, (0.0, 0.2, 0.5, 1.0))
    common, link = pick(random, (0.0, 0.0, 0.3, 0.7)), pick(random, (lambda a: a, lambda a: a, np.tanh))
    law, noise = (
        pick(random, each) for each in (["mean", "statistic", "pair", "control", "rank"], ("even", "state", "acted"))
    )
    walls = pick(random, (None, None, None, mf.Reflect(-2.0, 2.5), mf.Absorb(-2.0, None), mf.Periodic(-3.0, 3.0)))

    def first(v, size=d):
        return v[0] if size > 1 else v

    def felt(x, mu):
        if law == "control":
            return first(mu.mean_action, p)
        if law == "rank" and d == 1:
            return mu.rank
        return mu.wave if law == "statistic" else mu.near if law == "pair" else first(mu.mean)

    def drift(t, x, mu, a, _):
        own = c[0] * push(first(x)) + c[1] * herd(felt(x, mu)) / 2 + link(first(a, p))
        return own if d == 1 else [own, *(x[i - 1] / 2 - x[i] + (a[1] if p > 1 else 0) for i in range(1, d))]

    def loading(size):
        def volatility(t, x, mu, a, _):
            scale = {"even": 1.0, "state": 1 + np.sin(first(x)) / 2, "acted": 1 + np.tanh(first(a, p)) / 2}[noise]
            return size * scale if d == 1 else size * scale * np.eye(d)

        return volatility

    return mf.Model(
        dimension=d if d > 1 else None,
        action_dimension=p if p > 1 else None,
        drift=drift,
        volatility=loading(sigma),
        common_volatility=loading(common) if common else None,
        reward=lambda t, x, mu, a, _: (
            -price * np.sum(a * a)
            - np.sum((x - c[2]) ** 2) / 2
            + c[3] * cost(first(x))
            + c[4] * first(x) * felt(x, mu) / 3
        ),
        terminal_reward=lambda x, mu, _: c[5] * np.cos(2 * first(x)) - abs(c[6]) * np.sum((x - mu.mean) ** 2),
        statistics={"wave": lambda x, _: np.cos(first(x))} if law == "statistic" else {},
        interactions={"near": lambda x, y, _: np.exp(-np.sum((x - y) ** 2))} if law == "pair" else {},
        boundary=walls,
        horizon=pick(random, (0.3, 1.0, 1.0, 3.0)),
        discount=pick(random, (0.0, 0.0, 0.5, 4.0)),
        temperature=pick(random, (0.0, 0.02, 0.3)),
    )


def random_policy(random, d, p):
    """None stands for a free one. A family has a parameter that does nothing, and two that do the same."""
    kind, bend = (
        pick(random, ("free", "free", "normal", "normal", "bounded", "exponential", "uniform")),
        pick(random, BENDS),
    )
    start = np.r_[random.normal(size=5) * pick(random, (0.0, 0.3, 1.0)), random.uniform(-4, 0), 0.0]

    def mean(t, x, mu, phi):
        x, m = (x[0], mu.mean[0]) if d > 1 else (x, mu.mean)
        return phi[0] + phi[4] + phi[1] * np.tanh(bend(x)) + phi[2] * (x - m) + phi[3] * t

    def means(t, x, mu, phi):
        return mean(t, x, mu, phi) if p == 1 else np.array([mean(t, x, mu, phi), phi[1] * x[1]])

    if kind == "free":
        return None
    if kind == "exponential":
        return mf.ExponentialPolicy(mean=lambda *v: np.exp(np.tanh(means(*v))), parameters=start)
    if kind == "uniform" and p == 1:
        return mf.Policy(
            sample=lambda t, x, mu, phi, z: mean(t, x, mu, phi) + np.exp(phi[5] / 2) * (z - 0.5),
            entropy=lambda t, x, mu, phi: phi[5] / 2,
            noise="uniform",
            parameters=start,
        )
    return mf.GaussianPolicy(
        mean=means,
        variance=lambda t, x, mu, phi: np.exp(phi[5]) * (np.eye(2) if p > 1 else 1),
        parameters=start,
        **({"low": -1.0, "high": 1.5} if kind == "bounded" else {}),
    )


def random_problem(seed):
    """The model, the policy, the initial law, and further options of `learn`."""
    random = np.random.default_rng(seed)
    d = pick(random, (1, 1, 1, 2, 3))
    p = pick(random, (1, 2)) if d > 1 else 1
    model, policy, spread = random_model(random, d, p), random_policy(random, d, p), pick(random, (0.0, 0.05, 0.1))
    centre = random.uniform(-0.3, 0.3)
    initial = mf.Normal(centre, spread) if d == 1 else mf.Normal(np.full(d, centre), spread * np.eye(d))
    critic = "polynomial" if policy and d == 1 and random.random() < 0.2 else None
    return model, policy, initial, {"plain": bool(random.random() < 0.3), "critic": critic}
