import numpy as np

import mfparticles as mf


def on_particles(function, points, **more):
    """The function of each particle, through the simulator's vector kernels."""
    points = np.array(points, float)
    dimension = points.shape[1] if points.ndim > 1 else None
    model = mf.Model(step=lambda t, x, mu, a, p, s: function(x), dimension=dimension, **more)
    return mf.ParticleSimulator(model, len(points), 1).step(0, points)[0].particles


def by_python(function, points):
    with np.errstate(all="ignore"):
        return np.array([np.array(function(x), float) for x in np.array(points, float)])


def pair_averages(kernel, points):
    model = mf.Model(step=lambda t, x, mu, a, p, s: mu.f, interactions={"f": kernel})
    return mf.ParticleSimulator(model, len(points), 1).step(0, points)[0].particles


def total_drift(function, days, steps=None, **more):
    """The integral of a function of time alone, by Euler's steps."""
    model = mf.Model(drift=lambda t, x, mu, a, p: function(t, p), horizon=days, **more)
    return mf.ParticleSimulator(model, 2, steps or days).run(None, 0.0).mean[0, -1]
