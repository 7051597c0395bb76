"""The numbers, texts and structs of a MATLAB .mat file (versions 5 to 7).

`scipy.io.loadmat` unpacks without a limit, and a damaged file can crash the interpreter in it.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from socp_ems.errors import InputError
from socp_ems.io.input_files import DAMAGED, MAX_CELLS, MAX_UNPACKED_BYTES, check_size

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXT_TYPES = {4: "utf-16-le", 16: "utf-8", 17: "utf-16-le", 18: "utf-32-le"}
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800


def read_mat(data: bytes) -> dict[str, Any]:
    """The file's variables, a struct's fields under dotted names. What is not plain data is None."""
    if data[_HEADER_BYTES - 4 : _HEADER_BYTES] != b"\x00\x01IM":
        raise InputError("is not a MAT file of version 5 to 7. Save it with save('case.mat', 'mpc', '-v7').")
    try:
        return _variables(data)
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, StopIteration, struct.error):
        raise InputError(
            "holds a variable that is not stored as the MAT format says. Load the case in MATLAB or Octave, and "
            "save it alone with save('case.mat', 'mpc', '-v7')."
        ) from None


def _variables(data: bytes) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    room = MAX_UNPACKED_BYTES
    for kind, body in _elements(memoryview(data)[_HEADER_BYTES:]):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            room -= len(unpacked)
            check_size(MAX_UNPACKED_BYTES - room, MAX_UNPACKED_BYTES, "unpacked bytes")
            kind, body = next(_elements(memoryview(unpacked)))
        if kind != _MATRIX:
            raise ValueError("an element is not a variable")
        name, value = _variable(body)
        if isinstance(value, dict):
            variables.update({f"{name}.{field}": item for field, item in value.items()})
        else:
            variables[name] = value
    return variables


def _elements(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from("<II", data, position)
        if kind >> 16:  # up to four bytes are packed beside their tag
            yield kind & 0xFFFF, data[position + 4 : position + 4 + (kind >> 16)]
            position += 8
            continue
        if kind == 0 or position + 8 + size > len(data):
            raise InputError(DAMAGED)
        yield kind, data[position + 8 : position + 8 + size]
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _variable(body: memoryview) -> tuple[str, Any]:
    if not body:
        return "", np.empty((0, 0))
    parts = _elements(body)
    flags = struct.unpack_from("<I", next(parts)[1])[0]
    kind = flags & 0xFF
    if kind > _NUMERIC[-1]:  # function handles and class instances have a layout of their own
        return "", None
    shape = np.frombuffer(next(parts)[1], "<i4").tolist()
    name = bytes(next(parts)[1]).decode("latin-1")
    check_size(np.prod(shape, dtype=float), MAX_CELLS, "cells")
    if kind in _NUMERIC and not flags & _COMPLEX_FLAG:
        stored_as, numbers = next(parts)
        return name, np.frombuffer(numbers, "<" + _NUMBER_TYPES[stored_as]).reshape(shape, order="F").astype(
            float
        )
    if kind == _CHAR and shape[0] <= 1:
        stored_as, letters = next(parts)
        return name, bytes(letters).decode(_TEXT_TYPES.get(stored_as, "latin-1"), "replace")
    if kind == _CELL:
        return name, [_variable(item)[1] for _, (_, item) in zip(range(np.prod(shape)), parts, strict=False)]
    if kind == _STRUCT and shape == [1, 1]:
        width = struct.unpack_from("<i", next(parts)[1])[0]
        packed = bytes(next(parts)[1]).decode("latin-1")
        fields = (packed[start : start + width].split("\x00")[0] for start in range(0, len(packed), width))
        return name, {field: _variable(item)[1] for field, (_, item) in zip(fields, parts, strict=False)}
    return name, None
