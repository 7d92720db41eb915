"""Each public name documents its arguments and has an example, and the examples run."""

import doctest
import inspect
import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import HANDED, WORLD, box

import fecontrol as fc

PUBLIC = {name: getattr(fc, name) for name in fc.__all__}
# What the examples take for granted, as the reference says.
GIVEN = {"fc": fc, "np": np, "ufl": ufl, "dolfinx": dolfinx, "MPI": MPI}
GIVEN |= {"rod": box("interval", 16), "plate": box("triangle", 8)}
METHODS = {
    "Problem": {"solve", "simulate", "reduced"},
    "Solution": {"summary", "at", "plot", "transfer", "save"},
    "Sweep": {"plot", "save"},
    "ReducedFunctional": {"value", "gradient", "hessian", "riesz", "control"},
    "Study": {"errors", "rates", "table", "plot"},
    "Measurements": {"__call__", "check_times"},
}


def callables(name, item):
    if name not in HANDED and not name.endswith("Error"):
        yield item
    for attribute, member in inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else ():
        if attribute in METHODS.get(name, ()):
            yield member


@pytest.mark.one_rank
@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_documented(name):
    for item in callables(name, PUBLIC[name]):
        arguments = inspect.signature(item).parameters.keys() - {"self"}
        assert arguments <= set(re.findall(r"^\s+\**(\w+): ", inspect.getdoc(item), re.MULTILINE)), item


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    methods = [getattr(PUBLIC[name], method) for method in sorted(METHODS.get(name, ()))]
    text = "\n".join(item.__doc__ for item in [PUBLIC[name], *methods])
    example = doctest.DocTestParser().get_doctest(text, dict(GIVEN), name, None, None)
    report = []
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert results.attempted
    assert not any(WORLD.allgather(results.failed)), "".join(report)
