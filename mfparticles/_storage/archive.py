"""Read what `np.savez` wrote, in memory that the file's size bounds. `np.load` allocates whatever a header asks for."""

import io
import zipfile
from pathlib import Path

import numpy as np

from .._support.errors import InputError
from .._support.types import Arrays


def read_archive(file: Path) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise InputError("it has been compressed")
        if sum(member.compress_size for member in members) > file.stat().st_size:
            raise InputError("it declares more data than it holds")
        return {member.filename.removesuffix(".npy"): _array(archive.read(member)) for member in members}


def _array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    return np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if by_column else "C").copy()
