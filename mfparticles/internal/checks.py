"""Turn inputs as people type them into clean values, or say what is wrong with them."""

from .._checks import array, choice, count, extra, file_path, number, suggestion
from .._model import check_functions as functions

__all__ = ["array", "choice", "count", "extra", "file_path", "functions", "number", "suggestion"]
