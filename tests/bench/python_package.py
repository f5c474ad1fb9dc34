"""The Python package against atomik-core, in interleaved rounds."""

import array
import os
import statistics
import timeit

import atomik
import atomik_core

ROUNDS = 31


def rounds(
    names: dict[str, object], calls: int, *statements: str
) -> list[tuple[float, ...]]:
    """The nanoseconds of each statement in each round, the loop's own included."""
    setup = "; ".join(f"{name} = names[{name!r}]" for name in names)
    timers = [timeit.Timer(it, setup, globals={"names": names}) for it in statements]
    times = [
        tuple(timer.timeit(calls) * 1e9 / calls for timer in timers)
        for _ in range(ROUNDS + 1)
    ][1:]
    for statement, column in zip(statements, zip(*times, strict=True), strict=True):
        print(f"  {statement:<58} {statistics.median(column):>12.2f} ns")
    return times


def at_least(name: str, figures: list[float], target: float) -> None:
    print(f"TARGET\t{name} (native)\t{statistics.median(figures):.3f}\t>=\t{target}")


def race(
    name: str, kind: str, call: str, calls: int, target: float, **names: object
) -> None:
    names.update(ours=getattr(atomik, kind)(), theirs=getattr(atomik_core, kind)())
    times = rounds(names, calls, f"ours.{call}", f"theirs.{call}")
    ratios = [theirs / ours for ours, theirs in times]
    at_least(f"Python: {name}: times faster than atomik-core", ratios, target)


def rate(name: str, statement: str, count: int, **names: object) -> None:
    names["deltas"] = array.array("Q", os.urandom(8 * count))
    times = rounds(names, 20, statement)
    rates = [count / ns * 1e3 for (ns,) in times]
    at_least(f"Python: {name}: millions of deltas a second", rates, 500)


def main() -> None:
    wide = 0x9E3779B97F4A7C15
    race("ACCUM of 64 bits", "AtomikContext", f"accum({wide:#x})", 20_000, 2.5)
    race("ACCUM of 8 bits", "AtomikContext", "accum(0xff)", 20_000, 2.5)
    race("ACCUM in a table", "AtomikTable", f"accum(7, {wide:#x})", 20_000, 2.5)
    data = os.urandom(64 << 10)
    race("fingerprint of 64 KiB", "Fingerprint", "update(data)", 10, 100, data=data)

    store = atomik.Atomik.in_process()
    for count in (1 << 16, 1 << 20):
        table = store.create(str(count), count)
        lane = table.lane()
        into = f"an array of {count} into"
        rate(f"{into} a lane", "lane.accum_array(0, deltas)", count, lane=lane)
        rate(f"{into} one context", "table.accum_many(0, deltas)", count, table=table)

    table = store.table()
    names = {"table": table, "lane": table.lane(), "view": table.view()}
    rounds(dict(names), 20_000, "table.accum(1, 5)", "lane.accum(2, 5)", "view.read(3)")


main()
