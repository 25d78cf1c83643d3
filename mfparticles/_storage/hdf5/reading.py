"""Read one HDF5 file, which is validated as it is opened."""

import stat
from pathlib import Path

import h5py
import numpy as np

from ..._support.errors import StorageError
from ..._support.fields import POLICY_PARAMETERS, field_named
from ..._support.types import Arrays
from .validation import attribute, check_file

_CACHE_BYTES = 2**20  # bytes for each dataset: a few chunks, since ranges of paths are read in order
_SCALE_PIECE = 2**20  # numbers of an axis that are read at once


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE_BYTES)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # this process has it open elsewhere, and HDF5 insists on the same flags


def _precision(dataset: h5py.Dataset) -> type:
    return np.float32 if dataset.dtype == np.float32 else np.float64


class OpenFile:
    def __init__(self, path: Path) -> None:
        if not stat.S_ISREG(path.stat().st_mode):  # a single call, since a merge can remove the file between two
            raise StorageError(f"{path} is not a regular file")
        self.path, self._file = path, _open(path)
        try:
            self.legs = check_file(self._file)
            self.run = attribute(self._file, "run", dict)
            self.software = attribute(self._file, "software", dict)
            self.version = int(self._file.attrs["format_version"])
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def arrays(self, leg: str, span: slice) -> Arrays:
        """Read a range of a leg's paths. An empty array is not stored, so empty policy parameters are filled in."""
        found: Arrays = {
            name: np.asarray(dataset[span if field_named(name).by_path else ()], _precision(dataset))
            for name, dataset in self.legs[leg].datasets.items()
        }
        return {POLICY_PARAMETERS.name: np.empty((span.stop - span.start, 0)), **found}

    def read_scales(self, leg: str) -> None:
        """Read a leg's axes, which makes HDF5 verify their checksums."""
        for scale in self.legs[leg].scales.values():
            for start in range(0, len(scale), _SCALE_PIECE):
                scale[start : start + _SCALE_PIECE]
