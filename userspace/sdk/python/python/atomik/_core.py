"""The classes of atomik-core that are built on `AtomikContext` and `AtomikTable`."""

import operator
import os
import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from ._native import AtomikContext, AtomikTable, fold

if TYPE_CHECKING:
    from ._native import _Buffer

# Held for each step that takes several calls. With one lock for all objects, they can
# be pickled and copied, and a child of fork inherits none in the middle of a step.
_LOCK = threading.RLock()
os.register_at_fork(
    before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
)

_MESSAGE = struct.Struct("!IQI")


@dataclass(frozen=True)
class DeltaMessage:
    """A delta on its way to another table. One that arrives twice takes itself back."""

    addr: int
    delta: int
    epoch: int = 0
    seq: int = 0

    def to_dict(self) -> dict[str, int]:
        """All but the epoch."""
        return {"addr": self.addr, "delta": self.delta, "seq": self.seq}

    @classmethod
    def from_dict(cls, d: Mapping[str, int]) -> Self:
        return cls(addr=d["addr"], delta=d["delta"], seq=d["seq"])

    def to_bytes(self) -> bytes:
        """All but the epoch, in 16 bytes."""
        try:
            return _MESSAGE.pack(self.addr, self.delta, self.seq)
        except struct.error:
            raise struct.error(
                f"{self} does not fit 16 bytes, which hold an unsigned addr and seq of "
                "32 bits and a delta of 64: use to_dict()"
            ) from None

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        size = memoryview(data).nbytes
        if size != _MESSAGE.size:
            raise ValueError(f"expected {_MESSAGE.size} bytes, got {size}")
        addr, delta, seq = _MESSAGE.unpack(data)
        return cls(addr=addr, delta=delta, seq=seq)


class DeltaStream:
    """Contexts that keep a message for each delta, until `pending` takes them.

    Any address makes a context at its first write, whatever `num_contexts` is.
    """

    def __init__(self, width: int = 64, num_contexts: int = 256) -> None:
        self._width = AtomikContext(width).width
        self._contexts: dict[int, AtomikContext] = {}
        self._pending: list[DeltaMessage] = []
        self._epoch = 0
        self._seq = 0

    def _context(self, addr: int) -> AtomikContext:
        if addr not in self._contexts:
            self._contexts[addr] = AtomikContext(self._width)
        return self._contexts[addr]

    def load(self, addr: int, initial_state: int) -> None:
        """Sets a state and starts a new epoch. It makes no message."""
        initial_state = operator.index(initial_state)
        with _LOCK:
            self._context(addr).load(initial_state)
            self._epoch += 1

    def accum(self, addr: int, delta: int) -> DeltaMessage:
        """XORs `delta` in, and returns its message."""
        delta = operator.index(delta)
        with _LOCK:
            self._context(addr).accum(delta)
            self._seq += 1
            message = DeltaMessage(addr, delta, self._epoch, self._seq)
            self._pending.append(message)
        return message

    def apply(self, msg: DeltaMessage) -> None:
        """XORs in the delta of another stream's message."""
        delta = operator.index(msg.delta)
        with _LOCK:
            self._context(msg.addr).accum(delta)

    def read(self, addr: int) -> int:
        context = self._contexts.get(addr)
        return 0 if context is None else context.read()

    def pending(self) -> list[DeltaMessage]:
        """Takes the messages since the last call."""
        with _LOCK:
            messages, self._pending = self._pending, []
        return messages

    def contexts(self) -> Iterator[tuple[int, AtomikContext]]:
        """Each address that has been written, and its context."""
        with _LOCK:
            return iter(list(self._contexts.items()))


class Fingerprint:
    """Tells whether the `fold` of some data has changed.

    The fold misses exchanged words, the same bits flipped in two words, a word that is
    added twice, and trailing zeros. `atomik.fingerprint` sees them all.
    """

    def __init__(self, width: int = 64) -> None:
        self._context = AtomikContext(width)

    def load(self, data: "_Buffer") -> int:
        """Takes `data` as the reference, and returns its fold."""
        value = fold(data, self._context.width)
        with _LOCK:
            self._context.load(value)
        return value

    def update(self, data: "_Buffer") -> int:
        """Compares `data` with the reference, and returns its fold."""
        value = fold(data, self._context.width)
        with _LOCK:
            self._context.accum(self._context.read() ^ value)
        return value

    def accumulate_delta(self, old_chunk: int, new_chunk: int) -> None:
        """Notes that one word has changed, without reading the others."""
        with _LOCK:
            self._context.accum(operator.index(old_chunk) ^ operator.index(new_chunk))

    def reset(self) -> None:
        """Goes back to the reference."""
        with _LOCK:
            self._context.load(self._context.reference)

    @property
    def changed(self) -> bool:
        return not self._context.is_clean

    @property
    def value(self) -> int:
        return self._context.read()

    @property
    def delta(self) -> int:
        return self._context.accumulator

    def __repr__(self) -> str:
        with _LOCK:
            width, value, changed = self._context.width, self.value, self.changed
        digits = (width + 3) // 4
        return (
            f"Fingerprint(value=0x{value:0{digits}x}, changed={changed}, width={width})"
        )


class SyncTable:
    """A table that makes a message for each change, for its copies to `receive`.

    Each message must reach each copy exactly once, and each address must have one
    writer at a time. A replicated `Table` needs no delivery of your own.
    """

    def __init__(self, num_contexts: int = 256, width: int = 64) -> None:
        self._table = AtomikTable(num_contexts, width)
        self._callback: Callable[[DeltaMessage], object] | None = None
        self._seq = 0

    def on_delta(self, callback: Callable[[DeltaMessage], object] | None) -> None:
        """Sets the one function that `put` calls with each message."""
        self._callback = callback

    def put(self, addr: int, value: int) -> DeltaMessage:
        """Sets a state. If it is the same, the delta is 0 and there is no callback."""
        value = operator.index(value)
        with _LOCK:
            delta = self._table.read(addr) ^ value
            if delta:
                self._table.accum(addr, delta)
                self._seq += 1
            message = DeltaMessage(addr, delta, seq=self._seq)
        callback = self._callback
        if delta and callback is not None:
            callback(message)
        return message

    def get(self, addr: int) -> int:
        return self._table.read(addr)

    def receive(self, msg: DeltaMessage) -> None:
        """XORs in the delta of another table's message."""
        with _LOCK:
            self._table.accum(msg.addr, msg.delta)

    def snapshot(self) -> dict[int, int]:
        """Every state, from one instant."""
        return dict.fromkeys(self, 0) | self._table.snapshot()

    @classmethod
    def from_snapshot(cls, snap: Mapping[int, int], width: int = 64) -> Self:
        table = cls(max(snap) + 1 if snap else 256, width)
        for addr, state in snap.items():
            table._table.load(addr, state)
        return table

    def diff(self, other: "SyncTable") -> list[int]:
        """The addresses that both tables have, and at which they differ."""
        with _LOCK:
            own, theirs = self._table.snapshot(), other._table.snapshot()
        both = range(min(len(self), len(other)))
        return [addr for addr in both if own.get(addr) != theirs.get(addr)]

    @property
    def num_contexts(self) -> int:
        return self._table.num_contexts

    @property
    def width(self) -> int:
        return self._table.width

    def __len__(self) -> int:
        return self.num_contexts

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.num_contexts))

    def __contains__(self, addr: object) -> bool:
        return isinstance(addr, int) and 0 <= addr < self.num_contexts

    def __repr__(self) -> str:
        active = len(self._table.snapshot())
        return f"SyncTable(contexts={len(self)}, width={self.width}, active={active})"
