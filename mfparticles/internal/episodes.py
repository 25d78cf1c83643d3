"""Stream episodes into a store, in files or in memory, and read them back a piece at a time."""

from .._storage import common_noise
from .._storage.episodes import Paths, discounted_length, join
from .._storage.folder import Folder
from .._storage.hdf5.layout import slabs
from .._storage.memory import InMemory
from .._storage.reading import Stored
from .._storage.store import Batches, Run, Store
from .._support import fields
from .._support.types import Json

__all__ = [
    "Batches", "Folder", "InMemory", "Json", "Paths", "Run", "Store", "Stored", "common_noise", "discounted_length",
    "fields", "join", "slabs",
]  # fmt: skip
