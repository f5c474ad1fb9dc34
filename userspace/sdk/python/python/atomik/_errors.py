"""The two failures for which Python has no exception of its own."""


class GuardError(Exception):
    """A batch's `expect` did not hold, so the batch changed nothing."""

    def __init__(
        self, message: str, index: int, addr: int, expected: int, found: int
    ) -> None:
        super().__init__(message, index, addr, expected, found)
        self.index = index
        """The guard's place in the batch, from 0."""
        self.addr = addr
        self.expected = expected
        self.found = found

    def __str__(self) -> str:
        return str(self.args[0])


class CapacityError(ValueError):
    """The sides differ, in more rows than a digest can name."""

    def __init__(self, message: str, capacity: int, needed: int | None) -> None:
        super().__init__(message, capacity, needed)
        self.capacity = capacity
        self.needed = needed
        """An estimate of a capacity that would do, if there is one."""

    def __str__(self) -> str:
        return str(self.args[0])
