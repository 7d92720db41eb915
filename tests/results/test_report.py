"""report.html in a real browser that has no network."""

import json
import re
import shutil

import numpy as np
import pytest
from support import WORLD, box, fecontrol, thorough

import fecontrol as fc

HOSTILE = "</script><img src=x onerror=window.pwned=1><b>$plotly"
CASE = f"""
mesh = {{ box = [[0, 0, 0], [0.2, 0.1, 0.05]], cells = [4, 2, 2] }}
equation = {{ method = "lagrange", diffusion = 45, capacity = 3.6e6 }}
boundary.all = {{ robin = 10, neumann = 2931.5 }}
boundary."{HOSTILE}" = {{ where = "x > 0.199", robin = 100, neumann = 29315 }}
time = {{ end = 600, steps = 3, initial = 293.15 }}
objective = {{ state = 400, on = "z < 0.025", sensors = {{ file = "log.csv", weight = 1e-2 }} }}
controls.top = {{ space = "scalar", on = "zmax", l2 = 1e-12, lower = 0, upper = 9e4 }}
constraints.state_upper = 410
solver.estimate = true
"""
LOG = f"sensor,x,y,z,t,value\n{HOSTILE},0.1,0.05,0,200,350\n{HOSTILE},0.1,0.05,0,600,395\n"
# WebGL runs in software, and the browser itself can look up no host.
FLAGS = ["--enable-unsafe-swiftshader", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
PLOT = "title => [...document.querySelectorAll('figure')].find(f => f.firstChild.textContent == title).lastChild"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert program, "the tests need Chromium; `make test` installs it, or says how to"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


def opened(browser, path):
    """The page, and a list that gets its errors and whatever it asks for."""
    page = browser.new_context(offline=True, viewport={"width": 1400, "height": 900}).new_page()
    faults = []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or faults.append(request.url)
    )
    page.goto(path.as_uri())
    settle(page)
    return page, faults


def settle(page):
    page.wait_for_selector("body[data-state=ready]", timeout=120_000)


def of_plot(page, title, expression):
    return page.evaluate(f"title => {{ const plot = ({PLOT})(title); return {expression} }}", title)


@pytest.mark.launcher
@pytest.mark.parametrize("ranks", [2, thorough(1)])
def test_the_report_of_a_heated_block(browser, tmp_path, ranks):
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "log.csv").write_text(LOG)
    done = fecontrol("solve", "case.toml", "--output", "out", cwd=tmp_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    schedule = np.loadtxt(tmp_path / "out/amplitudes.csv", delimiter=",", skiprows=1)
    assert re.search(rf"amplitudes.top +{schedule[0, 2]:.6g} ", done.stdout)
    page, faults = opened(browser, tmp_path / "out/report.html")

    assert page.inner_text("#status").startswith("CONVERGED")
    tables = page.inner_text(".tables")
    for figure in *summary["terms"].values(), summary["estimate"]["error"]:
        assert f"{figure:.6g}" in tables
    lines = of_plot(page, "top", "plot.data.map(trace => [...trace.y])")
    assert lines == [np.repeat(schedule[:, 2], 2).tolist(), [0] * 6, [9e4] * 6]
    largest, cap = of_plot(page, "state where it is nearest to its upper bound", "plot.data.map(t => Math.max(...t.y))")
    assert (largest, cap) == pytest.approx((410, 410))
    assert of_plot(page, "sensors (rings are read)", "[...plot.data[0].y]") == [350, 395]
    assert of_plot(page, "optimality residual", "plot.data[0].x.length") == summary["iterations"]

    # Users' text is shown as they wrote it, and does nothing.
    assert HOSTILE in tables
    assert HOSTILE in page.inner_text("#case")
    assert HOSTILE in page.locator(".legendtext").all_text_contents()
    assert page.evaluate("[window.pwned, document.querySelectorAll('img[src=x]').length]") == [None, 0]

    # The slider steps through time, under one scale.
    surface = "[plot.data[0].type, Math.max(...plot.data[0].intensity), plot.data[0].cmax]"
    kind, last, scale = of_plot(page, "state", surface)
    page.locator("#time").fill("0")
    settle(page)
    _, first, same_scale = of_plot(page, "state", surface)
    assert (kind, page.inner_text("#instant"), same_scale) == ("mesh3d", "t = 200", scale)
    assert last + 1 < first <= 410
    assert scale == pytest.approx(410, abs=1)

    # Dragging turns the part, and its misfit with it.
    part = page.locator("figure", has_text=re.compile(r"^state(?! where)")).locator("canvas").first
    part.scroll_into_view_if_needed()
    before = part.screenshot()
    place = part.bounding_box()
    page.mouse.move(place["x"] + 150, place["y"] + 150)
    page.mouse.down()
    page.mouse.move(place["x"] + 230, place["y"] + 110, steps=4)
    page.mouse.up()
    page.wait_for_function(f"() => ({PLOT})('misfit').layout.scene.camera.eye.x != 1.7")
    assert part.screenshot() != before

    page.select_option("#view", "slice at z = 0.0125")
    settle(page)
    assert of_plot(page, "target, z = 0.0125", "plot.data[0].z[5][5]") == pytest.approx(400, abs=0.01)
    assert faults == []


@pytest.mark.launcher
def test_a_failed_run_with_many_steps_says_so_and_is_thinned(browser, tmp_path):
    heat = fc.Parabolic(fc.Elliptic(box("triangle", 3), boundary={"xmax": {"neumann": 0}}), np.linspace(0, 1, 151))
    problem = fc.Problem(heat, fc.Tracking(state=1), fc.Control(on="xmax", l2=1e-5, upper=20))
    with pytest.raises(fc.ConvergenceError) as failure:
        problem.solve(max_iterations=1)
    solution = failure.value.solution
    solution.save(tmp_path)
    assert 15e6 < (tmp_path / "report.html").stat().st_size < 20e6
    page, faults = opened(browser, tmp_path / "report.html")
    assert page.inner_text("#status").startswith("NOT CONVERGED: after 1 iteration")
    assert page.inner_text("#thinning").endswith("of 150 instants")
    x, y, value = of_plot(page, "state", "[plot.data[0].x[300], plot.data[0].y[100], plot.data[0].z[100][300]]")
    assert value == pytest.approx(solution.at([[x, y]])[-1, 0], rel=1e-3)
    assert faults == []


def test_a_loaded_result_has_a_report_too(shared_path):
    fc.Problem(fc.Elliptic(box("interval", 4)), fc.Tracking(state=1), fc.Control(l2=1)).solve().save(shared_path)
    fc.load(shared_path).save(shared_path)
    page = (shared_path / "report.html").read_text(encoding="utf-8")
    WORLD.barrier()
    data = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    assert [field["title"] for field in data["fields"]] == ["control", "state", "adjoint"]


@pytest.mark.one_rank
@pytest.mark.thorough
def test_many_long_schedules_stay_within_the_size(tmp_path):
    heat = fc.Parabolic(fc.Elliptic(box("interval", 4)), np.linspace(0, 1, 601))
    bounds = {"lower": list(-1.0 - np.arange(10)), "upper": list(1.0 + np.arange(10))}
    controls = {f"u{index}": fc.Control(points=np.linspace(0.1, 0.9, 10), l2=1e-2, **bounds) for index in range(25)}
    fc.Problem(heat, fc.Tracking(state=9), controls).solve().save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(page) < 20e6
    assert json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["omittedCharts"] > 0
