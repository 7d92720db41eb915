"""Programs written for the first release keep working. Anything may be added, and nothing taken away."""

import json
import re
import tomllib
from pathlib import Path

import observation
import pytest
from observation import COMMANDS, DEMOS, PROGRAMS
from support import fecontrol

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())

CASE_KEYS = {
    "mesh": "box cells shape nodes file",
    "define": "spot",
    "data": "file column",
    "quadrature": "degree breaks",
    "equation": "method degree diffusion advection reaction source",
    "boundary": "dirichlet neumann robin where",
    "time": "end steps points initial",
    "objective": "state flux final_state on state_weight flux_weight final_state_weight",
    "control": "space on weight actuators l2 l1 tv lower upper integral_lower integral_upper",
    "constraints": "state_lower state_upper derivative_lower derivative_upper flux_norm",
    "solver": "tolerance max_iterations kkt petsc",
    "exact": "state flux adjoint adjoint_flux control",
}

# These figures belong to the problem. The others belong to the method, and only their keys must stay.
EXACT = r"^exit$|\.(converged|status|unknowns|cells|steps|variable|passed)$"
TOLERANCES = {r"\.objective$": 1e-6, r"\.control\.(min|max|integral)$|\.errors\.|\.rates\.|\.[hk]$": 2e-3}


def assert_kept(found, released):
    assert released.keys() - found.keys() == set()
    for key, value in released.items():
        if re.search(EXACT, key):
            assert found[key] == value, key
        for pattern, tolerance in TOLERANCES.items():
            if re.search(pattern, key) and not released.get("exit"):  # a failed solve may stop anywhere
                # An interior point stays a little inside a bound of zero.
                assert found[key] == pytest.approx(value, rel=tolerance, abs=1e-3 * tolerance), key


def broken_calls(found, released):
    """What in the parameters `found` would break a call that suited the `released` ones."""
    faults = []
    current = {name: (place, kind, default) for place, (name, kind, default) in enumerate(found)}
    for place, (name, kind, default) in enumerate(released):
        if name not in current:
            faults.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = current.pop(name)
        if kind.startswith("POSITIONAL") and new_place != place:
            faults.append(f"{name} has moved")
        if new_kind != kind and (kind.startswith("VAR") or new_kind != "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is {new_kind}")
        if default is not None and new_default != default:
            faults.append(f"{name} has the default {new_default}")
    for name, (_, kind, default) in current.items():
        if default is None and not kind.startswith("VAR"):
            faults.append(f"{name} is new and required")
    return faults


def assert_callable_as_before(found, released):
    assert released.keys() - found.keys() == set()
    for name, promised in released.items():
        assert set(promised.get("bases", [])) <= set(found[name].get("bases", [])), name
        if "parameters" in promised:
            assert broken_calls(found[name]["parameters"], promised["parameters"]) == [], name


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda a, b=1, new=0, c=2, **more: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, new=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is KEYWORD_ONLY"]),
        (lambda a, b=3, *, c: 0, ["b has the default 3", "c has the default None"]),
        (lambda a, b=1, *, c=2, new: 0, ["new is new and required"]),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(changed, faults):
    released = observation.parameters(lambda a, b=1, *, c=2: 0)
    assert broken_calls(observation.parameters(changed), released) == faults


@pytest.mark.quick
def test_exported_names():
    assert_callable_as_before(observation.exported(), RELEASED["exported"])


@pytest.mark.quick
def test_attributes_and_methods(shared_path):
    assert_callable_as_before(observation.returned(shared_path), RELEASED["returned"])


@pytest.mark.quick
@pytest.mark.one_rank
def test_tutorial(shared_path):
    assert_kept(observation.run_tutorial(shared_path), RELEASED["tutorial"])


@pytest.mark.one_rank
@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path):
    assert_kept(observation.run_demo(name, tmp_path), RELEASED["demos"][name])


@pytest.mark.launcher
@pytest.mark.parametrize("name", COMMANDS)
def test_command(name, tmp_path):
    ranks = 2 if name == "actuators in time" else 1
    assert_kept(observation.run_command(name, tmp_path, ranks), RELEASED["commands"][name])


@pytest.mark.launcher
def test_version_flag():
    assert re.fullmatch(r"fecontrol \d+\.\d+\S*\n", fecontrol("--version").stdout)


def test_the_commands_use_every_released_case_key():
    used = set()
    for command in COMMANDS.values():
        tables = tomllib.loads((PROGRAMS / command.split()[1]).read_text())
        for name in [*observation.flattened(tables), *re.findall(r"--set ([\w.]+)=", command)]:
            table, *keys = name.split(".")
            used.add((table, keys[1] if table in ("data", "boundary") else keys[0]))
    assert {(table, key) for table, keys in CASE_KEYS.items() for key in keys.split()} - used == set()
