"""Writing an iterable of rows as JSON Lines, which the reader of files then reads."""

import contextlib
import dataclasses
import datetime
import decimal
import json
import math
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

_AS_TEXT = (decimal.Decimal, uuid.UUID, datetime.date, datetime.time)
_BYTES = (bytes, bytearray, memoryview)


def _columns(row: Any) -> Mapping[Any, object]:
    if isinstance(row, Mapping):
        return row
    if hasattr(row, "_fields"):
        return dict(zip(row._fields, row, strict=True))
    if dataclasses.is_dataclass(row):
        return {it.name: getattr(row, it.name) for it in dataclasses.fields(row)}
    if hasattr(row, "keys"):
        names = list(row.keys())
        if len(set(names)) < len(names):
            raise ValueError("two columns have the same name: rename one")
        return {name: row[name] for name in names}
    if isinstance(row, Sequence) and not isinstance(row, (str, *_BYTES)):
        return {str(place): value for place, value in enumerate(row, 1)}
    raise TypeError(
        f"a row cannot be a {type(row).__name__}: give mappings, named tuples, "
        "dataclasses or sequences, or the path of a file"
    )


def _value(value: Any) -> object:
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, _AS_TEXT):
        return str(value)
    if isinstance(value, _BYTES):
        return "\\x" + value.hex()
    if isinstance(value, Mapping):
        return _members(value)
    if isinstance(value, (list, tuple)):
        return [_value(element) for element in value]
    if getattr(getattr(value, "dtype", None), "kind", "") in ("b", "i", "u"):
        return value.tolist()
    # Its str() could hold an address, or leave something out.
    raise TypeError(
        f"a value cannot be a {type(value).__name__}: convert it to text or a number"
    )


def _members(mapping: Mapping[Any, object]) -> dict[str, object]:
    for name in mapping:
        if not isinstance(name, str):
            raise TypeError(f"{name!r} cannot name a column or a member: use a str")
    return {name: _value(value) for name, value in mapping.items()}


@contextlib.contextmanager
def spool(rows: Iterable[object]) -> Iterator[IO[bytes]]:
    """A temporary file with no name, which has a line for each row."""
    encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
    with tempfile.TemporaryFile() as file:
        for number, row in enumerate(rows, 1):
            try:
                file.write(encode(_members(_columns(row))).encode() + b"\n")
            except (TypeError, ValueError) as error:
                error.add_note(f"in row {number}")
                raise
        if not file.tell():
            # An empty file is refused, as it may be an export that failed.
            file.write(b"[]")
        file.flush()
        yield file
