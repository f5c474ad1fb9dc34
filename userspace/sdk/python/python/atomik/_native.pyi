import os
import sys
from collections.abc import Coroutine, Iterable, Mapping
from typing import IO, Any, ClassVar, Final, Literal, Self, TypeAlias, final

from _typeshed import ReadableBuffer
from typing_extensions import disjoint_base

from ._info import TableInfo

__all__ = [
    "VERSION",
    "Atomik",
    "AtomikContext",
    "AtomikTable",
    "Batch",
    "Digest",
    "Lane",
    "Table",
    "View",
    "Watch",
    "compare_sides",
    "digest_side",
    "fingerprint",
    "fold",
    "unpickle_table",
]

VERSION: Final[str]

_Path: TypeAlias = str | os.PathLike[str]
# Before 3.12, numpy's arrays do not declare that they are buffers.
if sys.version_info >= (3, 12):
    _Buffer: TypeAlias = ReadableBuffer
else:
    _Buffer: TypeAlias = ReadableBuffer | Any
# A buffer of 64-bit integers with one dimension, or any iterable of integers.
_Deltas: TypeAlias = _Buffer | Iterable[int]

@final
class Atomik:
    """A place where tables live: a daemon, the module, or this process."""

    @staticmethod
    def from_env() -> Atomik:
        """`connect` to $ATOMIK_SOCKET, or `open` if that is not set."""
    @staticmethod
    def connect(path: _Path) -> Atomik:
        """The tables of the atomikd that listens on this Unix socket."""
    @staticmethod
    def open() -> Atomik:
        """The tables of the module, /dev/atomik."""
    @staticmethod
    def in_process() -> Atomik:
        """A new, empty place for the threads of this process."""
    def table(self, contexts: int = 256) -> Table:
        """Makes a table of up to 65,536 contexts that has no name."""
    def create(
        self,
        name: str,
        contexts: int = 256,
        *,
        mode: int = 0o600,
        replicated: bool = False,
    ) -> Table:
        """Creates a table of up to 2**20 contexts, which lasts until it is removed."""
    def open_or_create(
        self,
        name: str,
        contexts: int = 256,
        *,
        mode: int = 0o600,
        replicated: bool = False,
    ) -> Table:
        """As `create`, but opens the table if it is there. Another size: ValueError."""
    def open_table(self, name: str, *, read_only: bool = False) -> Table:
        """Opens a named table, or raises FileNotFoundError."""
    def remove(self, name: str) -> None:
        """Removes a name and wakes its waiters. Open tables go on working."""
    def tables(self) -> list[TableInfo]:
        """Describes every named table."""
    def sync(self, name: str | None = None) -> None:
        """Returns once earlier writes are on the daemon's disk and in NATS."""
    def close(self) -> None:
        """Tables that are open stay open."""
    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None: ...

@final
class Table:
    """An open table. States and deltas are from 0 to 2**64 - 1.

    Threads may share it. A named one can be pickled or inherited by fork.
    """

    @property
    def name(self) -> str | None: ...
    def __len__(self) -> int: ...
    def info(self) -> TableInfo: ...
    def load(self, addr: int, state: int) -> None:
        """Sets the reference to `state`, and the accumulator to 0."""
    def accum(self, addr: int, delta: int) -> None:
        """XORs `delta` in. The same delta again takes it back."""
    def accum_many(self, addr: int, deltas: _Deltas) -> None:
        """XORs all the deltas into one context, at one instant."""
    def accum_array(self, first: int, deltas: _Deltas) -> None:
        """XORs up to 4,096 deltas into the contexts from `first`, at one instant."""
    def read(self, addr: int) -> int:
        """Returns the state: the reference XOR the accumulator."""
    def swap(self, addr: int) -> int:
        """Returns the state, and makes it the reference."""
    def exchange(self, addr: int, state: int) -> int:
        """Returns the state, and loads `state` in its place."""
    def accumulator(self, addr: int) -> int:
        """Returns the XOR of the deltas since the last load or swap."""
    def apply(self, batch: Batch) -> list[int]:
        """Applies all of a batch at one instant, or none of it, and gives its results."""
    def snapshot(self) -> list[int]:
        """Returns every state, from one instant."""
    def changes_since(self, epoch: int = 0) -> tuple[dict[int, int], int]:
        """Returns the states that have changed, and the epoch to go on from."""
    def digest(self) -> Digest:
        """Returns the digest that `atomik digest --table` has put in the table."""
    def wait(
        self,
        addr: int,
        *,
        equals: int | None = None,
        differs: int | None = None,
        mask: int | None = None,
        timeout: float | None = None,
    ) -> int:
        """Sleeps until the state's bits in `mask` equal a value's, or differ from them.

        It returns that state, even one that lasts only until the next write, or raises
        TimeoutError after `timeout` seconds.
        """
    def wait_async(
        self,
        addr: int,
        *,
        equals: int | None = None,
        differs: int | None = None,
        mask: int | None = None,
        timeout: float | None = None,
    ) -> Coroutine[Any, Any, int]:
        """As `wait`, but it looks at the state when its task runs after a change."""
    def watch(self, addresses: range | None = None) -> Watch: ...
    def lane(self, addresses: range | None = None) -> Lane: ...
    def view(self, addresses: range | None = None) -> View: ...
    def close(self) -> None:
        """Its lanes, views and watches stay open, and its waits go on."""
    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None: ...

@final
class Batch:
    """Up to 4,096 operations for `Table.apply`. Each method adds one.

    `read`, `swap`, `exchange` and `accumulator` have a result.
    """

    def __new__(cls) -> Self: ...
    def load(self, addr: int, state: int) -> Self: ...
    def accum(self, addr: int, delta: int) -> Self: ...
    def read(self, addr: int) -> Self: ...
    def swap(self, addr: int) -> Self: ...
    def exchange(self, addr: int, state: int) -> Self: ...
    def accumulator(self, addr: int) -> Self: ...
    def expect(self, addr: int, state: int) -> Self:
        """Unless the context is in `state` here, `apply` raises `GuardError`."""
    def __len__(self) -> int: ...

@final
class Lane:
    """Writes a range of a table with no system call. Addresses are the table's."""

    @property
    def addresses(self) -> range: ...
    def accum(self, addr: int, delta: int) -> None: ...
    def accum_array(self, first: int, deltas: _Deltas) -> None:
        """XORs deltas into the contexts from `first`, each at an instant of its own."""
    def close(self) -> None:
        """What it has written stays in the table."""
    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None: ...

@final
class View:
    """Reads a range of a table exactly, with no system call while it is read often."""

    @property
    def addresses(self) -> range: ...
    def read(self, addr: int) -> int: ...
    def changed(self) -> bool:
        """Whether a state has changed since the last call. The first answer is True."""
    def close(self) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None: ...

@final
class Watch:
    """Notices changes in a range. Take the event and then read, and none is missed."""

    def fileno(self) -> int:
        """A descriptor that is readable from a change until its event is taken."""
    def take(self) -> bool:
        """Whether the range has changed since the event was last taken."""
    def wait(self, timeout: float | None = None) -> None:
        """Sleeps until `take` is true, or raises TimeoutError."""
    def wait_async(self, timeout: float | None = None) -> Coroutine[Any, Any, None]: ...
    def close(self) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None: ...

@disjoint_base
class AtomikContext:
    """One context, private to this process. Values are masked to `width` bits."""

    def __init__(self, width: int = 64, initial_state: int = 0) -> None: ...
    def load(self, value: int) -> None: ...
    def accum(self, delta: int) -> None: ...
    def accum_many(self, deltas: _Deltas) -> None:
        """XORs in all the deltas, each from 0 to 2**64 - 1."""
    def read(self) -> int: ...
    def swap(self, new_reference: int | None = None) -> int:
        """Returns the state, and loads it or `new_reference`."""
    def rollback(self, delta: int) -> None:
        """Takes `delta` back, by accumulating it again."""
    def merge(self, other: AtomikContext) -> None:
        """Adds the deltas of `other`, and their count."""
    def snapshot(self) -> dict[str, int]: ...
    @classmethod
    def from_snapshot(cls, snap: Mapping[str, int]) -> Self: ...
    @property
    def reference(self) -> int: ...
    @property
    def accumulator(self) -> int: ...
    @property
    def is_clean(self) -> bool: ...
    @property
    def delta_count(self) -> int: ...
    @property
    def width(self) -> int: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *_exception: object) -> None:
        """Loads 0."""
    def __eq__(self, other: object, /) -> bool:
        """Whether the widths and the states are equal."""
    __hash__: ClassVar[None]  # type: ignore[assignment]

@disjoint_base
class AtomikTable:
    """Up to 2**24 contexts, private to this process. A bad address is IndexError."""

    def __init__(self, num_contexts: int = 256, width: int = 64) -> None: ...
    def load(self, addr: int, initial_state: int) -> None: ...
    def accum(self, addr: int, delta: int) -> None: ...
    def read(self, addr: int) -> int: ...
    def swap(self, addr: int, new_reference: int | None = None) -> int: ...
    def context(self, addr: int) -> AtomikContext:
        """The context itself, not a copy."""
    def batch_accum(self, deltas: Mapping[int, int]) -> None:
        """Applies all the deltas at one instant, or none."""
    def snapshot(self) -> dict[int, int]:
        """The states that are not 0, from one instant."""
    @property
    def num_contexts(self) -> int: ...
    @property
    def width(self) -> int: ...

@final
class Digest:
    """A summary of rows, of a fixed size, that `compare` takes in their place."""

    @staticmethod
    def from_bytes(data: _Buffer) -> Digest: ...
    @staticmethod
    def load(path: _Path) -> Digest: ...
    def to_bytes(self) -> bytes: ...
    def save(self, path: _Path) -> None: ...
    @property
    def capacity(self) -> int:
        """How many changed rows it can name."""
    def __eq__(self, other: object, /) -> bool: ...
    __hash__: ClassVar[None]  # type: ignore[assignment]

def fingerprint(data: _Buffer) -> int:
    """64 bits that depend on every byte and on its place, as `atomik fingerprint`."""

def fold(data: _Buffer, width: int = 64) -> int:
    """The XOR of the little-endian words of `data`, each of `width // 8` bytes."""

# The rest is for the package's own modules.

_Side: TypeAlias = _Path | Digest | IO[bytes]
_Cell: TypeAlias = bytes | str | None
_Row: TypeAlias = tuple[
    Literal["added", "changed", "removed"],
    bytes,
    int | None,
    list[tuple[bytes, _Cell, _Cell, bool]],
]

def compare_sides(
    old: _Side, new: _Side, arguments: list[str], show: bool
) -> tuple[bool, list[_Row], list[list[bytes]], list[str]]: ...
def digest_side(
    source: _Side, arguments: list[str], capacity: int | None, key_bytes: int | None
) -> Digest: ...
def unpickle_table(
    socket: _Path | None, name: str, instance: int, contexts: int, read_only: bool
) -> Table: ...
