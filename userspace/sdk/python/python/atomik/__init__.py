"""Tables of 64-bit contexts that many processes update at once and read exactly.

`Atomik` finds tables that processes share, and `compare` finds the rows in which two
data sets differ. `AtomikContext`, `AtomikTable`, `DeltaMessage`, `DeltaStream`,
`Fingerprint` and `SyncTable` are the classes of atomik-core, private to one process.
"""

import pkgutil

from ._core import DeltaMessage, DeltaStream, Fingerprint, SyncTable
from ._errors import CapacityError, GuardError
from ._info import TableInfo
from ._native import (
    VERSION,
    Atomik,
    AtomikContext,
    AtomikTable,
    Batch,
    Digest,
    Lane,
    Table,
    View,
    Watch,
    fingerprint,
    fold,
)
from ._rows import ColumnChange, Comparison, Difference, Missing, compare, digest

# Generated code is imported as atomik.Vertical.Field, from folders of its own.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = VERSION

__all__ = [
    "Atomik",
    "AtomikContext",
    "AtomikTable",
    "Batch",
    "CapacityError",
    "ColumnChange",
    "Comparison",
    "DeltaMessage",
    "DeltaStream",
    "Difference",
    "Digest",
    "Fingerprint",
    "GuardError",
    "Lane",
    "Missing",
    "SyncTable",
    "Table",
    "TableInfo",
    "View",
    "Watch",
    "compare",
    "digest",
    "fingerprint",
    "fold",
]
