"""The papers' examples and five jobs, against values that were computed without DOLFINx."""

import json
from functools import reduce

import pytest
from support import CASES, ROOT, WORLD

import fecontrol as fc
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables


def marks(index):
    """The first run of each case is its coarsest, and is the one that is repeated on two ranks."""
    if index > 1:
        return [pytest.mark.one_rank, pytest.mark.thorough]
    return pytest.mark.one_rank if index else pytest.mark.quick


RUNS = [
    pytest.param(path.name.split(".")[0], run, id=f"{path.name.split('.')[0]}-{index}", marks=marks(index))
    for path in sorted((ROOT / "tests/samples/expected").glob("*.json"))
    for index, run in enumerate(json.loads(path.read_text()))
]


@pytest.mark.parametrize(("name", "run"), RUNS)
def test_expected_values(name, run):
    settings = [f"{key}={json.dumps(value)}" for key, value in run["set"].items()]
    case = Case(read_tables(CASES / f"{name}.toml", settings), WORLD)
    solution = case.problem.solve()
    summary = solution.summary() | {"errors": fc.error_norms(solution, **case.exact)}
    for key, (value, tolerance) in run["expect"].items():
        assert reduce(dict.get, key.split("."), summary) == pytest.approx(value, rel=tolerance, abs=0), key
