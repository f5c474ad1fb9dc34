"""The description of a shared table."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class TableInfo:
    """In a listing, `lanes` and `waiters` are 0 if the caller may not read the table."""

    name: str
    contexts: int
    replicated: bool
    removed: bool
    mode: int
    uid: int
    gid: int
    lanes: int
    waiters: int
    """Waits and watches."""
