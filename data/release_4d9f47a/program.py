"""A program written against commit 4d9f47a. Its output there is in program.json, and every later release repeats it."""

import json
import math
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import mfparticles as mf
from learners import ParametricCritic, Settings, learn
from mfparticles import models

GAINS = np.array([[-0.5, 0.1], [0.0, -0.4]])
CONFIG = {"gravity": np.array([0.0, -1.0])}


def drift(t, x, mu, a, p):
    force = CONFIG["gravity"].copy()
    force += GAINS @ x + mu.pull
    total = np.zeros(2)
    total[0] = math.sin(x[0]) if x[1] > 0 else max(x[0], -1)
    return force + total + np.linalg.solve(np.eye(2) + np.outer(x, x), a) * ((t > 0.2) + (t > 0.6))


flock = mf.Model(
    dimension=2,
    action_dimension=2,
    drift=drift,
    volatility=lambda t, x, mu, a, p: np.linalg.cholesky(p.C),
    common_volatility=lambda t, x, mu, a, p: [[0.2], [0.1 * np.sign(x[0])]],
    reward=lambda t, x, mu, a, p: -a @ a / 2 - np.linalg.norm(x) - mu.far * ~(x[0] > 0),
    statistics={"far": lambda x, p: (x[0] > 1) | (x[1] < -1)},
    interactions={"pull": lambda x, y, p: (y - x) * np.exp(-(y - x) @ (y - x))},
    parameters={"C": [[1.0, 1.0], [1.0, 1.0]]},
    discount=0.3,
    temperature=0.1,
)
steering = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: phi[0] * (mu.mean - x), variance=lambda t, x, mu, phi: 0.1 * np.eye(2), parameters=[1]
)
record = mf.Record(snapshots=4, actions=True, features={"xa": lambda t, x, mu, a, p: x @ a})
with ThreadPoolExecutor(2) as pool:
    episodes = mf.ParticleSimulator(flock, 30, 4, 2, scheme="tamed", threads=1).run(
        steering, mf.Normal([0, 0], np.eye(2)), 3, 7, mirrored=True, record=record, executor=pool
    )
with tempfile.TemporaryDirectory() as folder:
    episodes.save(Path(folder, "flock.h5"))
    again = mf.regenerate(mf.load(Path(folder, "flock.h5")), flock, steering, path=2)
found = {"flock": [*episodes.returns(), *again.snapshots[0, -1, 0], episodes.features["xa"][0, -1]]}

for name in models.NAMES:
    problem = models.get(name, temperature=0.25)
    kinds = [mf.ParticleSimulator, mf.MomentSimulator][: 1 + bool(problem.model.moments)]
    found[name] = [problem.truth.regret(problem.policy.parameters)]
    for simulator in (kind(problem.model, particles=40, steps=4) for kind in kinds):
        found[name] += [*simulator.run(problem.best_policy, problem.initial, 2, relaxed=True).returns()]
        found[name] += [simulator.step(0.25, simulator.reset(problem.initial), problem.policy)[0].variance.sum()]

problem = models.get("mean-variance")
critic = ParametricCritic(value=problem.forms.value, q=problem.forms.q, theta=[0, 0, 0], psi=[1, 0, 1, 0, 1])
settings = Settings(episodes=3, box=problem.forms.box)
result = learn(mf.MomentSimulator(problem.model, steps=4), problem.policy, 0.5, critic=critic, settings=settings)
found["learnt"] = [*result.theta, *result.policy.parameters]
print(json.dumps(found, indent=1))
