"""Stream episodes into a store, in files or in memory, and read them back a piece at a time."""

from .._storage import common_noise
from .._storage.episodes import Paths, discounted_length, join
from .._storage.filling import Appender, Batches, fill, refuse_fewer
from .._storage.folder import Folder
from .._storage.hdf5.layout import MAIN, slabs
from .._storage.reading import Stored
from .._storage.store import InMemory, Leg, Run, Store
from .._storage.stream import Stream
from .._support import fields
from .._support.types import Json

__all__ = [
    "MAIN",
    "Appender",
    "Batches",
    "Folder",
    "InMemory",
    "Json",
    "Leg",
    "Paths",
    "Run",
    "Store",
    "Stored",
    "Stream",
    "common_noise",
    "discounted_length",
    "fields",
    "fill",
    "join",
    "refuse_fewer",
    "slabs",
]
