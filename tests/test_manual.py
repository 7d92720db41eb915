"""The manual's code samples run, each page as one program, and its links lead somewhere."""

import math
import re

import nbclient
import nbformat
import pytest
from support import ROOT, WORLD, run

from fecontrol.cases.case import Case
from fecontrol.cases.case_file import KEYS, read_tables

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def reader(shared_path, monkeypatch):
    """A working directory from which the demos' files are found, as from the project's root."""
    if WORLD.rank == 0:
        (shared_path / "demos").symlink_to(ROOT / "demos")
    WORLD.barrier()
    monkeypatch.chdir(shared_path)
    return shared_path


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page, "python")], ids=lambda page: page.name)
@pytest.mark.one_rank
def test_python_samples(page, reader):
    variables = {}
    exec("\n".join(samples(page, "python")), variables)
    assert 0 < variables["solution"].objective < math.inf


@pytest.mark.parametrize(
    "text", [text for page in PAGES for text in samples(page, "toml")], ids=lambda text: text.split("\n")[0]
)
def test_case_samples(text, reader):
    path = reader / f"case-{WORLD.rank}.toml"
    path.write_text(text)
    assert 0 < Case(read_tables(path), WORLD).problem.solve().objective < math.inf


@pytest.mark.quick
def test_every_case_key_is_in_the_reference():
    reference = (ROOT / "docs/case-files.md").read_text()
    assert [key for keys in KEYS.values() for key in keys.split() if f"`{key}`" not in reference] == []


@pytest.mark.quick
def test_links():
    links = [page.parent / target for page in PAGES for target in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert [link for link in links if not link.exists()] == []


@pytest.mark.launcher
def test_the_notebook_runs_and_shows_its_results(tmp_path):
    notebook = nbformat.read(ROOT / "demos/notebook.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    curve, solution, peak = (cell.outputs[-1].data for cell in notebook.cells if cell.get("outputs"))
    assert "image/png" in curve
    assert "<td>terms.sensors</td>" in solution["text/html"]
    assert "data:image/png" in solution["text/html"]
    assert float(peak["text/plain"]) == pytest.approx(0.13, abs=0.011)


@pytest.mark.launcher
def test_the_site_builds_without_a_warning(tmp_path):
    done = run(ROOT / "docs/build.py", tmp_path, "poisson")
    assert done.returncode == 0, done.stderr
    site = tmp_path / "site"
    reference = (site / "reference.html").read_text()
    assert 'id="fecontrol.Solution.at"' in reference
    assert "The factor of the quadratic cost" in reference
    assert 'id="fecontrol.Tracking.integrals"' not in reference
    assert "_images/poisson-0.png" in (site / "gallery.html").read_text()
    assert "morozov" in (site / "searchindex.js").read_text()
