"""The errors that the project raises on purpose. Each message names the cause and the fix."""

BIASED = "a gradient through the particles would be biased here"  # starts the message of such a `ModelError`


class Error(Exception):
    """Base of every error that mfparticles raises on purpose.

    >>> try:
    ...     mf.Model(horizon=0)
    ... except mf.Error as error:
    ...     print(error)
    horizon must be above 0, not 0
    """


class InputError(Error, ValueError):
    """An argument is out of range, misspelt or of the wrong shape.

    >>> mf.Normal(0.0, -1.0)
    Traceback (most recent call last):
    mfparticles._support.errors.InputError: a variance cannot be negative, but is -1
    """


class ModelError(InputError):
    """A function of a model, policy or critic cannot be compiled.

    >>> mf.ParticleSimulator(mf.Model(drift=lambda t, x, mu, a, p: [x, x]), 10, 2).run(None, 0.0)
    Traceback (most recent call last):
    mfparticles._support.errors.ModelError: drift ... returns shape (2,), but must return shape ()
    """


class MissingExtra(InputError, ImportError):
    """An optional dependency is not installed."""


class SimulationError(Error, ArithmeticError):
    """A simulation met a NaN or an infinity, or a user's function raised an exception during it.

    >>> mf.ParticleSimulator(mf.Model(drift=lambda t, x, mu, a, p: np.sqrt(x)), 10, 2).run(None, -1.0)
    Traceback (most recent call last):
    mfparticles._support.errors.SimulationError: path 0 stopped at time t = 0.5: a state is NaN or infinite; ...
    """


class WorkerError(Error):
    """An executor could not carry out a task."""


class StorageError(Error, OSError):
    """A file cannot be read or written.

    >>> mf.load("absent.h5")
    Traceback (most recent call last):
    mfparticles._support.errors.StorageError: there is no file absent.h5, and no committed batch of it: check the path
    """


class PolicyFileError(StorageError, InputError):
    """A policy.json is missing or damaged. Programs catch it as either kind of error."""
