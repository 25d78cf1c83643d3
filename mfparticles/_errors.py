"""The errors that the project raises on purpose. Each message names the cause and the fix."""


class Error(Exception):
    """Base of every error that mfparticles raises on purpose."""


class InputError(Error, ValueError):
    """An argument is out of range, misspelt or of the wrong shape."""


class ModelError(InputError):
    """A function of a model, policy or critic cannot be compiled."""


class MissingExtra(InputError, ImportError):
    """An optional dependency is not installed."""


class SimulationError(Error, ArithmeticError):
    """A run met a NaN or an infinity."""


class WorkerError(Error):
    """An executor could not carry out a task."""


class StorageError(Error, OSError):
    """A file cannot be read or written."""
