# SPDX-License-Identifier: MIT
"""Draws the lane figures of a benchmark log, read from standard input, as SVG."""

import math
import sys
from collections.abc import Iterator
from html import escape

MET, MISSED, GUIDE = "#2a7ab0", "#c0392b", "#777"
ROW, WIDTH = 22, 900


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return (
        f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'
    )


def line(points: list[tuple[float, float]], colour: str, dashes: str = "none") -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    style = (
        f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
    )
    return f'<polyline points="{path}" {style}/>'


def ratios(targets: list[list[str]]) -> Iterator[str]:
    """A bar for each ratio, from 1, on a logarithmic scale."""

    def x(ratio: float) -> float:
        return 510 + 60 * math.log(ratio)

    yield text(
        10, 20, "Ratios, on a log scale. The black tick is the target; red misses it."
    )
    for row, (name, ratio, relation, target) in enumerate(targets):
        y, value, goal = 34 + row * ROW, float(ratio), float(target)
        met = value <= goal if relation == "<=" else value >= goal
        left, right = sorted([x(1), x(value)])
        yield text(460, y + 12, name, "end")
        yield (
            f'<rect x="{left:.1f}" y="{y}" width="{max(right - left, 2):.1f}" height="15"'
            f' fill="{MET if met else MISSED}"/>'
        )
        yield line([(x(goal), y - 2), (x(goal), y + 17)], "black")
        yield text(
            max(right, x(goal)) + 8, y + 12, f"{value:.3g} ({relation} {target})"
        )


def reads(points: list[list[str]], top: int, place: str) -> Iterator[str]:
    """READ's time against the shards in use, a curve for each size of table."""

    def at(shards: float, ratio: float) -> tuple[float, float]:
        return 70 + 20 * shards, top + 200 - 20 * ratio

    yield text(10, top, f"READ's time, as a multiple of that with one shard ({place})")
    yield line([at(0, 9), at(0, 0), at(33, 0)], GUIDE)
    yield line([at(1, 1), at(8, 8)], GUIDE, "4")
    yield text(*at(8.3, 8), "in proportion")
    for tick in (1, 2, 4, 8):
        yield text(*at(-0.4, tick - 0.2), str(tick), "end")
    for tick in (1, 4, 8, 16, 32):
        yield text(*at(tick, -0.9), str(tick), "middle")
    yield text(*at(24, -0.9), "shards in use", "middle")
    for series in sorted({name for name, _, _ in points}):
        curve = [
            at(int(n), float(ratio)) for name, n, ratio in points if name == series
        ]
        yield line(curve, MET)
        label = f"{series.removeprefix('read-')} contexts"
        yield text(curve[-1][0] + 8, curve[-1][1] + 4, label)


def main() -> None:
    rows = [row.rstrip("\n").split("\t") for row in sys.stdin]
    targets = [row[1:] for row in rows if row[0] == "TARGET"]
    points = [
        row[1:] for row in rows if row[0] == "POINT" and row[1].startswith("read-")
    ]
    place = next(name for name, *_ in targets if "n shards" in name).split("(")[-1][:-1]
    targets = [row for row in targets if row[0].startswith(("lane", "dense"))]
    top = 70 + ROW * len(targets)
    size = f'width="{WIDTH}" height="{top + 230}"'
    print(
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    print(f'<rect {size} fill="white"/>')
    print(*ratios(targets), *reads(points, top, place), "</svg>", sep="\n")


if __name__ == "__main__":
    main()
