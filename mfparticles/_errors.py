"""The errors that the project raises on purpose. Each message names the cause and the fix."""


class Error(Exception):
    """Base of every error that mfparticles raises on purpose."""


class InputError(Error, ValueError):
    """An argument is out of range, misspelt or of the wrong shape."""


class ModelError(InputError):
    """A function of a model, policy or critic cannot be compiled."""


class SimulationError(Error, ArithmeticError):
    """A run met a NaN or an infinity."""


class StorageError(Error, OSError):
    """A file cannot be read or written."""
