"""Policies in files."""

from .._free.files import StoredPolicy, stored_form
from .._solving.solve import TOLERANCE

__all__ = ["TOLERANCE", "StoredPolicy", "stored_form"]
