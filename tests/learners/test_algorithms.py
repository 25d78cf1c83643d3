import copy

import numpy as np
import pytest

import mfparticles as mf
from learners import Diverged, ParametricCritic, Rates, Settings, learn
from learners._paper import paper_settings
from studies._subjects import built_in
from tests.helpers import POLICY, START, banks

EXAMPLES = ["mean-variance", "log-utility"]


def slow_except(cases, *quick):
    return [pytest.param(*case, marks=[pytest.mark.slow] * (case not in quick)) for case in cases]


def learnt(name, algorithm, source=None, changes=(), seed=0, **settings):
    problem, critic, usual, *_ = built_in(name, dict(changes))
    source = mf.MomentSimulator(problem.model, steps=20) if source is None else source
    result = learn(
        source,
        problem.policy,
        problem.initial,
        critic=critic,
        algorithm=algorithm,
        settings=usual.replace(**settings),
        seed=seed,
    )
    return result, problem.truth.regret(result.policy.parameters)


@pytest.mark.parametrize(
    ("name", "algorithm", "inner"),
    slow_except(
        [(name, *how) for name in EXAMPLES for how in (("optimal-q", 1), ("actor-critic", 1), ("actor-critic", 25))],
        ("mean-variance", "actor-critic", 1),
    ),
)
def test_default_settings(name, algorithm, inner):
    assert 0 <= learnt(name, algorithm, inner_iterations=inner, episodes=600)[1] < 1e-3


@pytest.mark.parametrize(
    ("name", "changes"),
    [("mean-variance", {"b": 0.35, "sigma": 0.3, "sigma_o": 0.3}), ("log-utility", {"b": 2.1, "sigma_o": 0.6})],
)
@pytest.mark.slow
def test_other_models_on_particles_need_no_retuning(name, changes):
    simulator = mf.ParticleSimulator(built_in(name, changes).problem.model, 500, 30)
    assert learnt(name, "optimal-q", simulator, changes.items(), episodes=1000)[1] < 1e-2


@pytest.mark.parametrize(("episodes", "target"), [(150, 0.05), pytest.param(2000, 3e-3, marks=pytest.mark.slow)])
def test_the_papers_settings(episodes, target):
    problem, critic, usual, *_ = built_in("mean-variance")
    settings = paper_settings("mean-variance", "optimal-q").replace(initial_laws=usual.initial_laws, episodes=episodes)
    result = learn(
        mf.ParticleSimulator(problem.model, 1000, 10),
        problem.policy,
        critic=critic,
        algorithm="optimal-q",
        settings=settings,
    )
    assert result.history["psi"][0].tolist() == [1, -0.5, 1, -0.5, 0.1]
    assert problem.truth.regret(result.policy.parameters) < target


@pytest.mark.slow
def test_a_critic_of_ones_own_with_no_box():
    """dX = a dt + dW with the reward -a^2/2 and the terminal reward m: the best policy is Normal(1, temperature)."""
    model = mf.Model(
        drift=lambda t, x, mu, a, p: a, volatility=lambda t, x, mu, a, p: 1, reward=lambda t, x, mu, a, p: -a * a / 2,
        terminal_reward=lambda x, mu, p: x, temperature=0.2,
    )  # fmt: skip
    policy = mf.GaussianPolicy(
        mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: np.exp(phi[1]), parameters=[0, 0]
    )
    critic = ParametricCritic(
        value=lambda t, mu, theta: mu.mean + theta[0] * (1 - t),
        q=lambda t, mu, h, psi: 0.1 * (psi[1] - np.log(0.4 * np.pi))
        - np.exp(psi[1]) / 2 * h.average(lambda x, a: (a - psi[0]) ** 2),
        theta=[0], psi=[0, 1],
    )  # fmt: skip
    result = learn(mf.ParticleSimulator(model, 200, 5), policy, 0.0, critic=critic, settings=Settings(episodes=300))
    assert result.policy.parameters == pytest.approx([1, np.log(0.2)], abs=0.03)


def test_divergence_names_the_episode_and_the_parameter():
    with pytest.raises(Diverged, match=r"episode \d+: (theta|psi)\[\d\]") as caught:
        learnt("mean-variance", "optimal-q", rates=Rates(lambda n: 2.0, lambda n: 2.0))
    history = copy.copy(caught.value).result.history
    assert f"episode {len(history['psi'])}:" in str(caught.value)
    assert np.isfinite(history["psi"]).all()


def explored(name, paths, seed=0, steps=10):
    problem, random = built_in(name).problem, np.random.default_rng(seed)
    laws = problem.forms.initial_laws(random.normal(size=paths), random.uniform(size=paths))
    phis = random.uniform(*problem.forms.box, (paths, len(problem.policy.parameters)))
    return mf.MomentSimulator(problem.model, steps=steps).run(
        problem.policy, laws, paths, seed, policy_parameters=phis, mirrored=True
    )


@pytest.mark.parametrize(
    ("name", "algorithm"),
    slow_except(
        [(name, algorithm) for name in EXAMPLES for algorithm in ("least-squares", "optimal-q", "actor-critic")],
        ("mean-variance", "optimal-q"),
        ("log-utility", "optimal-q"),
    ),
)
def test_a_stored_batch_feeds_any_learner(name, algorithm):
    target = {"mean-variance": 5e-4, "log-utility": 1e-3}[name]
    assert learnt(name, algorithm, explored(name, 10_000))[1] < (target if algorithm == "least-squares" else 2e-3)


def test_least_squares_finds_the_root_of_the_papers_equations():
    batch, (problem, critic, *_) = explored("mean-variance", 2000), built_in("mean-variance")
    result, fitted = learnt("mean-variance", "least-squares", batch)[0], critic._start(batch, problem.policy)
    G, xi, *_ = fitted.at(np.r_[result.theta, result.psi], fitted.target).equations(fitted.layout.transitions(batch))
    assert np.abs(xi @ G / np.sqrt(xi**2 @ G**2)).max() < 1e-3
    assert any("barely identify" in warning and "theta[2]" in warning for warning in result.warnings)


def test_a_direction_that_the_data_cannot_identify():
    forms = (problem := built_in("log-utility").problem).forms
    critic = ParametricCritic(
        value=lambda t, mu, th: forms.value(t, mu, [th[0] + th[2], th[1]]), q=forms.q, theta=[0, 0, 0], psi=forms.psi
    )
    result = learn(explored("log-utility", 500), problem.policy, critic=critic, algorithm="least-squares")
    assert any(
        "cannot identify" in warning and "theta[0]" in warning and "theta[2]" in warning for warning in result.warnings
    )
    assert np.isinf(result.standard_errors).tolist() == [True, False, True, False, False]


def coverage(name, paths, seeds):
    """For each psi, how many of the 95% intervals hold the root of a far larger batch."""
    root = learnt(name, "least-squares", explored(name, 60 * paths, seed=seeds))[0].psi
    results = [learnt(name, "least-squares", explored(name, paths, seed))[0] for seed in range(seeds)]
    scores = np.array([(r.psi - root) / r.standard_errors[len(r.theta) :] for r in results])
    return (np.abs(scores) < 1.96).sum(axis=0), scores.std(axis=0)


@pytest.mark.slow
def test_standard_errors_have_the_right_size():
    spread = coverage("log-utility", 500, 30)[1]
    assert np.abs(np.log(spread)).max() < 4 / np.sqrt(2 * 30)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_intervals_cover_the_root(name):
    covered = coverage(name, 10_000, 100)[0]
    print(name, covered)
    assert covered.min() >= 88


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda s: learn(s, POLICY, START, algorithm="optimal-q"), "closed form"),
        (lambda s: learn(s, POLICY, START, algorithm="actor_critik"), "did you mean 'actor-critic'"),
        (lambda s: learn(s, None, START), "nothing to learn"),
        (lambda s: learn(s, POLICY, START, settings=Settings(box=([0], [1]))), "2 parameters"),
        (lambda s: learn(explored("mean-variance", 5), POLICY), "policy that made them"),
        (lambda s: Settings(rho=2), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(mf.InputError, match=message):
        attempt(mf.ParticleSimulator(banks(), 20, 3))
