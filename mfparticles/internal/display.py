"""Progress bars, and users' text in figures."""

from .._storage.figures import literal
from .._support.progress import progress_bar

__all__ = ["literal", "progress_bar"]
