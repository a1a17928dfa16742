"""Whole-process time of the commands that do not search, as the median of seven runs."""

import subprocess
import sys
import time
from statistics import median

from harness import header, machine, row

import torchquad_sym as tqs

COMMANDS = [
    "get -s tet -q 10",
    "get -s hex -q 45 --space total --format c --convention basix",
    "get -s hex -q 45 --space total --format json",
    "get -s tet -q 20 --facets free",
    "get -s pyr -q 10 --space element",
    "verify -",
    "refine - --digits 100",
]


def seconds(command: str, table: str) -> float:
    began = time.perf_counter()
    words = [sys.executable, "-m", "torchquad_sym.cli", *command.split()]
    subprocess.run(words, input=table, capture_output=True, text=True, check=True)
    return time.perf_counter() - began


def main() -> None:
    table = tqs.dumps(tqs.get("tet", 10), digits=12)
    print(machine())
    header("Command", "Seconds")
    for command in COMMANDS:
        row(f"`{command}`", f"{median(seconds(command, table) for _ in range(7)):.2f}")


if __name__ == "__main__":
    main()
