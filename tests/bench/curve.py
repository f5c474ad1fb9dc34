# SPDX-License-Identifier: MIT
"""Draws the native figures of bench-views, read from standard input, as SVG."""

import math
import sys

from plot import GUIDE, line, text

COLOURS = ["#222", "#2a7ab0", "#2a9d6f", "#d08a1e", "#c0392b"]


def main() -> None:
    rows = [row.rstrip("\n").split("\t") for row in sys.stdin]
    points = [row[2:] for row in rows if row[:2] == ["POINT", "curve native"]]
    names = list(dict.fromkeys(name for name, _, _ in points))
    loads = list(dict.fromkeys(load for _, load, _ in points))

    def at(place: float, millions: float) -> tuple[float, float]:
        return 80 + 68 * place, 260 - 55 * math.log10(millions)

    size = 'width="900" height="420"'
    font = 'font-family="sans-serif" font-size="12"'
    print(f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>')
    print(f'<rect {size} fill="white"/>')
    print(text(10, 20, "Two threads on one word: millions of operations a second"))
    for tick in (0.01, 0.1, 1, 10, 100, 1000, 10000):
        print(line([at(-0.3, tick), at(len(loads) - 0.7, tick)], "#e4e4e4"))
        x, y = at(-0.4, tick)
        print(text(x, y + 4, f"{tick:,}", "end"))
    print(line([at(-0.3, 0.01), at(len(loads) - 0.7, 0.01)], GUIDE))
    for place, load in enumerate(loads):
        kind, period = load.rsplit(" ", 1)
        x, y = at(place, 0.01)
        print(text(x, y + 18, kind, "middle"))
        print(text(x, y + 33, f"{int(period):,}", "middle"))
    for row, (name, colour) in enumerate(zip(names, COLOURS, strict=True)):
        curve = [
            at(loads.index(load), 1000 / float(ns))
            for who, load, ns in points
            if who == name
        ]
        print(line(curve, colour))
        print(line([(725, 60 + 20 * row), (745, 60 + 20 * row)], colour))
        print(text(752, 64 + 20 * row, name))
    print("</svg>")


if __name__ == "__main__":
    main()
