"""The installed package, its exported names, and the order of its layers."""

import ast
import graphlib
import json
import shutil
import subprocess

import pytest
from support import CASES, ROOT, run, thorough

import fecontrol as fc

LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"cases"},
    {"verification", "sweeps"},
    {"problem"},
    {"adaptivity"},
    {"optimization"},
    {"system"},
    {"results"},
    {"constraints"},
    {"controls"},
    {"equations", "objectives"},
    {"data"},
    {"time"},
    {"fem"},
    {"mesh"},
    {"linalg"},
    {"parallel", "options", "arguments", "text", "progress"},
    {"errors", "version", "environment"},
]


def imports():
    """The package's modules that each of its modules imports, at the top or inside a function."""
    package = ROOT / "fecontrol"
    paths = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "fecontrol":
                candidates = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
                found[name] |= {candidate.removeprefix("fecontrol.") for candidate in candidates} & paths.keys()
    return found


@pytest.mark.quick
def test_imports_point_down_the_layers():
    depth = {name: index for index, names in enumerate(LAYERS) for name in names}
    edges = {(own.split(".")[0], other.split(".")[0]) for own, others in imports().items() for other in others}
    assert [(own, other) for own, other in edges if own != other and depth[other] <= depth[own]] == []


@pytest.mark.quick
def test_no_imports_form_a_circle():
    modules = imports()
    assert set(graphlib.TopologicalSorter(modules).static_order()) == modules.keys()


def test_every_exported_name_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for name in fc.__all__ if f":: fecontrol.{name}\n" not in reference] == []


@pytest.mark.launcher
@pytest.mark.parametrize("route", ["wheel", thorough("git")])
def test_an_installed_copy_runs_outside_the_checkout(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "fecontrol", source / "fecontrol", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run("-m", "build", "--wheel", "--no-isolation", source, check=True)
        requirement = next(source.glob("dist/*.whl"))
    else:
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "test"],
        ):
            subprocess.run(["git", *words], cwd=source, check=True, capture_output=True)
        requirement = f"git+file://{source}"
    run(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        requirement,
        check=True,
    )
    options = {"cwd": tmp_path, "environment": {"PYTHONPATH": str(site)}}
    assert str(site) in run("-c", "import fecontrol; print(fecontrol.__file__)", **options).stdout
    done = run(site / "bin/fecontrol", "solve", CASES / "poisson-box.toml", "--json", **options)
    assert json.loads(done.stdout)["objective"] == pytest.approx(0.00479983411, rel=1e-7)
    assert 'pip install ".[dolfinx]"' in run("-S", "-c", "import fecontrol", **options).stderr
