"""The papers' tables, and a way to print ours beside them."""

import tomllib
from pathlib import Path

from mpi4py import MPI

TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())


def show(title, name, columns, ours, labels=None, style=".4e"):
    """Print and return a Markdown table in which each of our figures is followed by the published one."""
    rows = [["cells", *(word for column in columns for word in (column, "paper"))]]
    for label, mine, theirs in zip(labels or TABLES[name]["cells"], ours, TABLES[name]["rows"], strict=True):
        rows.append([str(label), *(format(value, style) for pair in zip(mine, theirs, strict=True) for value in pair)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * (width - 1) + ":" for width in widths])
    text = f"**{title}**\n\n" + "".join(f"| {' | '.join(map(str.rjust, row, widths))} |\n" for row in rows)
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)
    return text
