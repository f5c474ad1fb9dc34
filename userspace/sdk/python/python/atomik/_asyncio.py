"""Waits for asyncio. They sleep on a watch's descriptor, so they need no thread."""

import asyncio
import math
import os

from ._native import Table, Watch


def _limit(timeout: float | None) -> asyncio.Timeout:
    if timeout is not None and math.isnan(timeout):
        raise ValueError("the timeout is NaN: give seconds, or None to wait for ever")
    return asyncio.timeout(timeout)


async def _change(watch: Watch) -> None:
    """Takes the event with no await after it, so that a cancelled wait loses none."""
    loop = asyncio.get_running_loop()
    readable = asyncio.Event()
    # A loop keeps one reader for each descriptor, and tasks may share a watch.
    fd = os.dup(watch.fileno())
    try:
        loop.add_reader(fd, readable.set)
        while not watch.take():
            await readable.wait()
            readable.clear()
    finally:
        loop.remove_reader(fd)
        os.close(fd)


async def wait_for_change(watch: Watch, timeout: float | None) -> None:
    with watch:
        async with _limit(timeout):
            await _change(watch)


async def wait_for_state(
    table: Table,
    addr: int,
    equals: int | None,
    differs: int | None,
    mask: int | None,
    timeout: float | None,
) -> int:
    def look() -> int | None:
        try:
            return table.wait(
                addr, equals=equals, differs=differs, mask=mask, timeout=0
            )
        except TimeoutError:
            return None

    with table:
        async with _limit(timeout):
            if (state := look()) is not None:
                return state
            with table.watch(range(addr, addr + 1)) as watch:
                while (state := look()) is None:
                    # Under steady writes the event is always there to be taken.
                    await asyncio.sleep(0)
                    await _change(watch)
            return state
