"""Digests and comparisons of rows, as `atomik digest` and `atomik compare` make them."""

import enum
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Literal, NoReturn, TypeAlias, TypedDict, Unpack

from ._native import Atomik, Digest, Table, compare_sides, digest_side

_Path: TypeAlias = str | os.PathLike[str]
_Source: TypeAlias = _Path | Digest | Table | Iterable[object]
_Opened: TypeAlias = _Path | Digest | IO[bytes]


class _Options(TypedDict, total=False):
    """The command line's options. A sequence repeats one."""

    key: str | Sequence[str]
    no_key: bool
    ignore: str | Sequence[str]
    columns: str | Sequence[str]
    trim: bool
    round: int
    normalize: bool
    empty_as_null: bool
    typed: bool
    format: str | Sequence[str]
    separator: str | Sequence[str]
    null: str | Sequence[str]
    header: bool
    no_header: bool
    from_: str | Sequence[str]
    where: str
    match: str
    keys: _Path
    tls_ca: _Path
    tls_any_name: bool
    tls_cert: _Path
    tls_key: _Path
    quiet: bool


class Missing(enum.Enum):
    """Why a side has no value in a column. NULL is None."""

    UNKNOWN = "unknown"
    """The side is a digest."""
    ABSENT = "absent"
    """There is no such row, or it has no such member."""


@dataclass(frozen=True, slots=True)
class ColumnChange:
    name: str
    old: str | Missing | None
    new: str | Missing | None
    certain: bool
    """False if a digest shows only that the column differs here or in other rows."""


@dataclass(frozen=True, slots=True)
class Difference:
    change: Literal["added", "changed", "removed"]
    key: str
    """A key of several columns, or a whole row, is written as a row of CSV."""
    key_hash: int | None
    """If it is set, the key was too long for a digest, and `key` is its start."""
    columns: tuple[ColumnChange, ...]
    """Empty without `show`."""


@dataclass(frozen=True, slots=True)
class Comparison:
    equal: bool
    differences: list[Difference]
    """In the byte order of the keys."""
    columns_removed: list[str]
    columns_added: list[str]
    notes: list[str]
    """Sentences that say what was assumed, and why rows differ."""

    def _keys(self, change: str) -> list[str]:
        """One that a digest has cut ends in its hash, so that it names no other row."""
        return [
            it.key if it.key_hash is None else f"{it.key}...{it.key_hash:016x}"
            for it in self.differences
            if it.change == change
        ]

    @property
    def added(self) -> list[str]:
        return self._keys("added")

    @property
    def changed(self) -> list[str]:
        return self._keys("changed")

    @property
    def removed(self) -> list[str]:
        return self._keys("removed")

    def __bool__(self) -> NoReturn:
        raise TypeError("a comparison is neither true nor false: test its `equal`")


def _text(raw: bytes) -> str:
    return raw.decode(errors="surrogateescape")


def _cell(raw: bytes | str | None) -> str | Missing | None:
    if isinstance(raw, bytes):
        return _text(raw)
    return None if raw is None else Missing(raw)


def _is_iterable(source: object) -> bool:
    return not isinstance(source, (str, os.PathLike, Digest, Table))


def _open(source: _Source, files: ExitStack) -> _Opened:
    if isinstance(source, str) and source.startswith("table:"):
        name = source.removeprefix("table:")
        source = Atomik.from_env().open_table(name, read_only=True)
    if isinstance(source, Table):
        return source.digest()
    if isinstance(source, (str, os.PathLike, Digest)):
        return source
    if isinstance(source, (Mapping, bytes, bytearray)):
        raise TypeError(
            f"a {type(source).__name__} is not rows: give an iterable of rows, or a path"
        )
    # Its imports are slow, and few programs need them.
    from ._spool import spool

    return files.enter_context(spool(source))


def _arguments(options: Mapping[str, object], sources: list[_Source]) -> list[str]:
    given: dict[str, list[object]] = {}
    for name, value in options.items():
        if name not in _Options.__annotations__:
            known = ", ".join(_Options.__annotations__)
            raise TypeError(f"there is no option {name!r}: use {known}")
        if isinstance(value, Iterable) and not isinstance(value, (str, bytes)):
            given[name] = list(value)
        elif value is not None and value is not False:
            given[name] = [value]
    # A format that is given is for files. An iterable is always JSON.
    formats = given.get("format", [])
    if 0 < len(formats) <= len(sources):
        given["format"] = [
            "jsonl" if _is_iterable(source) else formats[side % len(formats)]
            for side, source in enumerate(sources)
        ]
    arguments = []
    for name, values in given.items():
        flag = "--" + name.rstrip("_").replace("_", "-")
        for value in values:
            if isinstance(value, (bytes, os.PathLike)):
                value = os.fsdecode(value)
            arguments.append(flag if value is True else f"{flag}={value}")
    return arguments


def digest(
    source: _Path | Iterable[object],
    *,
    capacity: int | None = None,
    key_bytes: int | None = None,
    **options: Unpack[_Options],
) -> Digest:
    """Summarizes the rows of a file, a database or an iterable.

    The digest can later name `capacity` changed rows, 2000 by default.
    """
    arguments = _arguments(options, [source])
    with ExitStack() as files:
        return digest_side(_open(source, files), arguments, capacity, key_bytes)


def compare(
    old: _Source, new: _Source, *, show: bool = False, **options: Unpack[_Options]
) -> Comparison:
    """Finds the rows in which `new` differs from `old`, and with `show` the columns.

    Each side is a path, a database's URL, an iterable of rows, a digest, or a table
    that holds one. If more rows differ than a digest can name: `CapacityError`.
    """
    if old is new and isinstance(old, Iterator):
        raise ValueError(
            "both sides are one iterator, which can be read only once: "
            "give each its own, such as a cursor of its own"
        )
    arguments = _arguments(options, [old, new])
    with ExitStack() as files:
        sides = _open(old, files), _open(new, files)
        equal, rows, (removed, added), notes = compare_sides(*sides, arguments, show)
    differences = [
        Difference(
            change,
            _text(key),
            key_hash,
            tuple(
                ColumnChange(_text(name), _cell(before), _cell(after), certain)
                for name, before, after, certain in columns
            ),
        )
        for change, key, key_hash, columns in rows
    ]
    return Comparison(
        equal, differences, list(map(_text, removed)), list(map(_text, added)), notes
    )
