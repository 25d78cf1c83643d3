"""A user's own critic and algorithm, through public names only. In `PULL` the best mean action is 1."""

import numpy as np
import pytest

import mfparticles as mf
import studies
from learners import Algorithm, Critic, ParticleCritic, Settings, learn

PULL = mf.Model(
    drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -a * a / 2, terminal_reward=lambda x, mu, p: x
)
POLICY = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.01, parameters=[0.25])
SIMULATOR = mf.ParticleSimulator(PULL, 32, 4)
SMALL = Settings(episodes=2, test_policies=64)


class Quadratic(Critic):
    theta, psi = [0.0], [0.0]

    def value(self, t, mu, theta):
        return mu.mean + theta[0] * (1 - t)

    def q(self, t, mu, h, psi):
        return -h.average(lambda x, a: (a - psi[0]) ** 2) / 2


class Solved(Quadratic):
    def policy_parameters(self, psi):
        return psi


class Steps(Algorithm):
    """It proposes `factor` times the step to 1."""

    def __init__(self, factor):
        self.factor = factor

    def update(self, policy, episodes, critic):
        return policy.with_parameters(policy.parameters + self.factor * (1 - policy.parameters))


class Pooled(Algorithm):
    """It goes to the top of a parabola through the returns of all test policies so far."""

    def __init__(self):
        self.tested, self.returns = [], []

    def update(self, policy, episodes, critic):
        assert critic is None
        assert not {"model", "parameters", "seed"} & set(episodes.settings)
        self.tested += [*episodes.policy_parameters[:, 0]]
        self.returns += [*episodes.returns()]
        curvature, slope, _ = np.polyfit(self.tested, self.returns, 2)
        return policy.with_parameters([-slope / (2 * curvature)])


@pytest.mark.parametrize(
    ("critic", "algorithm", "episodes"),
    [(Quadratic(), "least-squares", 1), (Quadratic(), "actor-critic", 150), (Solved(), "optimal-q", 150)],
)
def test_a_critic_of_ones_own(critic, algorithm, episodes):
    settings = Settings(episodes=episodes, test_policies=16, box=([-1], [2]))
    result = learn(SIMULATOR, POLICY, 0.0, critic=critic, algorithm=algorithm, settings=settings)
    assert [*result.policy.parameters, *result.psi, *result.theta] == pytest.approx([1, 1, 0.5], abs=0.02)


def test_an_algorithm_of_ones_own_works_on_a_copy():
    algorithm = Pooled()
    result = learn(SIMULATOR, POLICY, 0.0, algorithm=algorithm, settings=SMALL)
    assert result.policy.parameters == pytest.approx([1], abs=0.02)
    assert (result.improved, algorithm.tested) == (True, [])
    with pytest.raises(mf.InputError, match="fitted no critic"):
        result.value(0, [0.0])


def test_an_algorithm_of_ones_own_on_stored_episodes():
    stored = SIMULATOR.run(POLICY, 0.0, 64, policy_parameters=np.linspace(-1, 2, 64)[:, None])
    result = learn(stored, POLICY, algorithm=Pooled(), settings=SMALL)
    assert (result.improved, result.policy.parameters[0]) == (None, pytest.approx(1, abs=0.02))


@pytest.mark.parametrize(("factor", "expected"), [(1000, 1.0), (8, 1.0), (0.05, 1.0), (-1, 0.25), (0, 0.25)])
def test_its_steps_face_the_acceptance_test(factor, expected):
    result = learn(SIMULATOR, POLICY, 0.0, algorithm=Steps(factor), settings=SMALL.replace(episodes=1))
    assert result.policy.parameters[0] == pytest.approx(expected, abs=0.02)
    assert result.improved is (expected == 1)


def test_both_together():
    class Greedy(Algorithm):
        def update(self, policy, episodes, critic):
            trials = [policy.with_parameters([phi]) for phi in np.linspace(0, 2, 9)]
            return max(trials, key=lambda trial: critic.q(0.0, mf.Normal(0, 1), trial))

    result = learn(SIMULATOR, POLICY, 0.0, critic=Quadratic(), algorithm=Greedy(), settings=SMALL)
    assert [*result.policy.parameters, *result.theta] == pytest.approx([1, 0.5], abs=0.02)


def test_it_gets_the_record_that_it_asks_for_and_cannot_change_it():
    class Writing(Algorithm):
        record = mf.Record(snapshots=True, transitions=True)

        def update(self, policy, episodes, critic):
            assert episodes.actions.shape == (64, 4, 32)
            episodes.reward[:] = 0

    with pytest.raises(ValueError, match="read-only"):
        learn(SIMULATOR, POLICY, 0.0, algorithm=Writing(), settings=SMALL)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("how", [{"algorithm": Pooled()}, {"critic": Quadratic(), "algorithm": "least-squares"}])
def test_a_study_stores_resumes_and_replays_it(how, tmp_path):
    sizes = {"particles": 32, "steps": 4, "substeps": 1, "episodes": 2, "test_policies": 64, "out": tmp_path / "run"}
    first = studies.learn.study(PULL, POLICY, 0.0, **how, **sizes)
    assert first.policy.parameters == pytest.approx([1], abs=0.02)
    resumed = studies.learn.study(PULL, POLICY, 0.0, **how, **sizes, resume=True)
    replayed = studies.replay.study(tmp_path / "run", PULL, POLICY, **how)
    for again in (resumed, replayed):
        assert (again.policy.parameters[0], again.summary["gains"]) == (
            first.policy.parameters[0],
            first.summary["gains"],
        )
    if "critic" not in how:
        with pytest.raises(mf.InputError, match="your algorithm Pooled, and files hold no code"):
            studies.replay.study(tmp_path / "run", PULL, POLICY)


def subclass(base, **members):
    return type("Mine", (base,), members)()


REFUSALS = {
    r"Mine must define the method value\(self, t, mu, theta\), and the method q": {"critic": subclass(Critic)},
    "must define the attribute psi with the starting weights of q$": {"critic": subclass(Quadratic, psi=None)},
    "an instance of a subclass of learners.Critic": {"critic": Quadratic},
    "an instance of learners.Algorithm": {"algorithm": Pooled},
    "Mine must define the method update": {"algorithm": subclass(Algorithm)},
    "must take the arguments": {"algorithm": subclass(Algorithm, update=lambda self, episodes: None)},
    "must return policy.with_parameters": {"algorithm": subclass(Algorithm, update=lambda *_: np.ones(1))},
    "takes its own steps": {"algorithm": Pooled(), "critic": ParticleCritic()},
    "cannot go with a critic": {"algorithm": subclass(Pooled, record=mf.Record()), "critic": Quadratic()},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_mistake_is_named(message):
    with pytest.raises(mf.InputError, match=message):
        learn(SIMULATOR, POLICY, 0.0, settings=SMALL, **REFUSALS[message])
