# SPDX-License-Identifier: MIT
"""repeat.py RUNS PROGRAM: a benchmark's figures, each as its median over several runs.

On a shared machine, a neighbour can slow every round of one run.
"""

import re
import subprocess
import sys
from statistics import median

FIGURE = re.compile(r"(TARGET\t[^\t]*\t|.{60}) *([0-9.]+)(\t.*| ns)")


def main() -> None:
    runs = [
        subprocess.check_output(sys.argv[2:], text=True).splitlines()
        for _ in range(int(sys.argv[1]))
    ]
    for lines in zip(*runs, strict=True):
        found = [match for line in lines if (match := FIGURE.fullmatch(line))]
        if not found:
            print(lines[-1])
            continue
        before, _, after = found[0].groups()
        values = [float(match[2]) for match in found]
        spread = f"{min(values):.2f} to {max(values):.2f}"
        if before.startswith("TARGET"):
            print(f"{before}{median(values):.3f}{after}")
            print(f"  {before.removeprefix('TARGET').strip()}: {spread}")
        else:
            print(f"{before}{median(values):13.2f}{after}, {spread}")


if __name__ == "__main__":
    main()
