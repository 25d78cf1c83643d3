"""Turn inputs as people type them into clean values, or say what is wrong with them."""

from .._modelling.model import check_functions as functions
from .._support.checks import array, choice, count, extra, file_path, number, suggestion

__all__ = ["array", "choice", "count", "extra", "file_path", "functions", "number", "suggestion"]
