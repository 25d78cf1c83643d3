"""Progress bars, and users' text in figures."""

from .._figures import literal
from .._progress import progress_bar

__all__ = ["literal", "progress_bar"]
