"""Recompute the tables and plots of the five papers at their full sizes, and write them into docs/papers.md."""

import os
import runpy
import shutil
import sys
import tempfile

from mpi4py import MPI

import matplotlib.image
import numpy as np
from matplotlib.figure import Figure
from pages import ROOT, fill, table

import fecontrol as fc
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables

sys.path.insert(0, str(ROOT / "demos"))
from published import TABLES, show

IMAGES = ROOT / "docs/images"
PART_ROWS = 628
"""The rows of pixels of the first two bands."""


def study_of(name, setting):
    def build(level):
        case = Case(read_tables(ROOT / f"demos/cases/{name}.toml", [setting]), MPI.COMM_SELF, space=level)
        return case.problem, case.exact

    return fc.convergence_study(build, range(4))


def plot(name, panels):
    """Each panel is (title, cells, labels, our errors, the published errors or None)."""
    figure = Figure(figsize=(10, 3.8 * len(panels) / 2), layout="constrained")
    for axes, (title, cells, labels, ours, theirs) in zip(
        figure.subplots(len(panels) // 2, 2).flat, panels, strict=True
    ):
        for index, label in enumerate(labels):
            axes.loglog(cells, np.array(ours)[:, index], color=f"C{index}", label=label)
            if theirs is not None:
                axes.loglog(cells, np.array(theirs)[:, index], "o", color=f"C{index}", fillstyle="none")
        axes.set(title=title, xlabel="cells", ylabel="error")
        axes.legend()
    figure.savefig(IMAGES / f"{name}.png", dpi=80)


def mixed(paper, runs):
    tables, panels = [], []
    for number, (example, setting, columns) in enumerate(runs, 1):
        study, name = study_of(f"{paper}-{example}", setting), f"{paper}-{number}"
        ours = np.transpose([study.errors(*column) for column in columns.values()])
        title = f"Table {number}: Example {example}, {setting}"
        tables.append(show(title, name, list(columns), ours, style=".3e"))
        panels.append((title, TABLES[name]["cells"], list(columns), ours, TABLES[name]["rows"]))
    plot(paper, panels)
    fill("papers.md", paper, "\n".join(tables))


def mixed_linear():
    fields = {"u": ("control",), "p": ("flux",), "y": ("state",), "q": ("adjoint_flux",), "z": ("adjoint",)}
    mixed("mixed-linear", [(example, f"equation.degree={k}", fields) for example in (1, 2) for k in (0, 1)])


def mixed_semilinear():
    constant = {
        "u": ("control",),
        "u max": ("control", "Linf"),
        "projected": ("projected_control",),
        "postprocessed": ("postprocessed_control",),
    }
    linear = {
        f"{letter} max": (name, "Linf")
        for letter, name in zip("uyzpq", ("control", "state", "adjoint", "flux", "adjoint_flux"), strict=True)
    }
    spaces = {"constant": constant, "linear": linear}
    mixed(
        "mixed-semilinear",
        [(example, f"control.space={space}", columns) for example in (1, 2) for space, columns in spaces.items()],
    )


def demo(name, *arguments):
    sys.argv = [name, *arguments]
    return runpy.run_path(ROOT / f"demos/{name}.py")


def heat():
    studies, rows = demo("heat_convergence", "--full")["studies"], []
    shutil.copy("out/heat_convergence.png", IMAGES / "heat.png")
    for label, space, name, published in [
        ("constant control", "constant", "control", 1),
        ("linear control", "linear", "control", 1.5),
        ("variational control", "variational", "control", 2),
        ("postprocessed control", "constant", "postprocessed_control", 2),
        ("state", "variational", "state", 2),
        ("adjoint", "variational", "adjoint", 2),
    ]:
        in_time, in_space = (
            " ".join(f"{rate:.2f}" for rate in studies[variable, space].rates(name)) for variable in "kh"
        )
        rows.append([label, in_time, 1, in_space, published])
    fill(
        "papers.md",
        "heat",
        table(["L2 error of the", "Rates, 4 to 2048 steps", "paper", "Rates, 2 to 64 cells a side", "paper"], rows),
    )


def bounded_variation():
    variables, labels = demo("bounded_variation"), ["u L1", "u L2", "y L2", "z max", "Phi max"]
    plot(
        "bv",
        [
            (f"Example {name[-1]}", TABLES[name]["cells"], labels, ours, None)
            for name, ours in variables["measured"].items()
        ],
    )
    fill("papers.md", "bv", "\n".join(variables["tables"]))


def derivative_bounds():
    fill("papers.md", "derivative", "\n".join(demo("derivative_bounds")["tables"]))


def part():
    """The README shows the top of this run's picture."""
    Case(read_tables(ROOT / "demos/part/heating.toml"), MPI.COMM_SELF).problem.solve().save("part")
    picture = matplotlib.image.imread("part/solution.png")
    matplotlib.image.imsave(IMAGES / "part.png", picture[:PART_ROWS])


if __name__ == "__main__":
    papers = {
        function.__name__: function
        for function in (mixed_linear, mixed_semilinear, bounded_variation, derivative_bounds, heat, part)
    }
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in sys.argv[1:] or papers:
            papers[name]()
