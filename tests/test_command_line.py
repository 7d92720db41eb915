"""The `fecontrol` command, in processes of its own."""

import json
import os
import signal
import subprocess
import time

import pytest
from support import CASES, ROOT, command, fecontrol, run, summary_of

pytestmark = pytest.mark.launcher
POISSON = CASES / "poisson-box.toml"


def test_json_is_all_that_standard_output_holds(tmp_path):
    done = fecontrol(
        "solve",
        CASES / "mixed-linear-1.toml",
        "--json",
        "--",
        "-fecontrol_reduced_ksp_monitor",
        ranks=2,
        cwd=tmp_path,
    )
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["ranks"], summary["converged"]) == (0, 2, True)
    assert summary["errors"]["state"]["L2"] == pytest.approx(0.002485384664, rel=1e-6)
    assert {
        "optimality",
        "iterations",
        "linear_iterations",
        "pde_solves",
        "unknowns",
        "version",
        "control",
    } <= summary.keys()
    assert 0 < summary["seconds"]["solve"] < summary["seconds"]["total"]
    assert done.stderr.count("objective  optimality") == 1
    assert "KSP Residual norm" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("ranks", "words", "status", "message"),
    [
        (1, ["--set", "control.l2=-1"], 2, "poisson-box.toml: control.l2"),
        (2, ["--set", "equation.source=log(0.9 - x)"], 2, "poisson-box.toml: equation.source: is not finite"),
        (2, ["--output", "/dev/null/result"], 2, "cannot be written to"),
        (2, ["--set", "solver.max_iterations=1"], 1, "not converged"),
        (1, ["--set", "constraints.state_lower=1"], 1, "infeasible"),
    ],
)
def test_a_failure_has_its_status_and_one_message(ranks, words, status, message):
    done = fecontrol("solve", POISSON, "--json", *words, ranks=ranks)
    assert (done.returncode, done.stderr.count("error:"), "Traceback" in done.stderr) == (status, 1, False)
    assert message in done.stderr
    if status == 1:
        assert json.loads(done.stdout)["converged"] is False
    else:
        assert "iteration" not in done.stderr


def test_study(tmp_path):
    words = "study", CASES / "heat-box.toml", "--set", "time.steps=4", "--refine", "time", "--levels", 2
    study = summary_of(*words, "--output", tmp_path, ranks=2)
    assert (study["variable"], study["rates"]["state"]["L2"]) == ("k", [pytest.approx(1, abs=0.15)])
    assert (tmp_path / "study.png").stat().st_size > 10_000
    table = fecontrol("study", CASES / "mixed-linear-1.toml", "--levels", 2).stdout
    assert table.splitlines()[-1].split()[3:5] == ["6.219e-04", "2.00"]


def test_a_study_replaces_an_earlier_study_and_nothing_else(tmp_path):
    words = "study", CASES / "mixed-linear-1.toml", "--set", "mesh.cells=2", "--output", tmp_path, "--levels"
    for ranks, name in (1, "study.json"), (2, "study.png"):
        (tmp_path / name).write_text('{"mine": 1}')
        refused = fecontrol(*words, 1, ranks=ranks)
        assert (refused.returncode, (tmp_path / name).read_text()) == (2, '{"mine": 1}')
        assert f"{name}: was not written by fecontrol" in refused.stderr
        (tmp_path / name).unlink()
    (tmp_path / "study.json").write_text('{"variable": "h", "levels": [], "rates": {}}')
    (tmp_path / "study.png").write_text("")
    assert summary_of(*words, 2) == json.loads((tmp_path / "study.json").read_text())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["study.json", "study.png"]


def test_check():
    report = summary_of("check", CASES / "mixed-semilinear-1.toml", "--set", "mesh.cells=4", ranks=2)
    assert (report["cells"], report["unknowns"]) == (32, 2 * (2 * 56 + 5 * 32) + 32)
    assert [report["taylor"][f"{name}_order"] for name in ("gradient", "hessian")] == pytest.approx([2, 3], abs=0.2)


def test_the_part_has_one_objective_on_any_ranks_and_reruns_from_its_output(tmp_path):
    first = summary_of(
        "solve", ROOT / "demos/part/heating.toml", "--set", "time.steps=3", "--output", tmp_path, ranks=2
    )
    again = summary_of("solve", tmp_path / "case-as-run.toml")
    assert again["objective"] == pytest.approx(first["objective"], rel=1e-8)
    assert len((tmp_path / "history.csv").read_text().splitlines()) == first["iterations"] + 1


def test_more_ranks_than_cells():
    alone, crowded = (
        summary_of("solve", CASES / "bv-cosine.toml", "--set", "mesh.cells=2", ranks=ranks) for ranks in (1, 3)
    )
    assert crowded["objective"] == pytest.approx(alone["objective"], rel=1e-10)


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, "the job ended too early"
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("ranks", "kill", "setting"), [(1, signal.SIGKILL, "control.l2=1e-8"), (2, signal.SIGTERM, "control.tv=1e-5")]
)
def test_a_killed_job_resumes_on_other_ranks_to_the_same_optimum(ranks, kill, setting, tmp_path):
    words = "solve", POISSON, "--set", setting, "--set", "mesh.cells=80", "--output", tmp_path
    reference = summary_of(*words[:-2])
    job = subprocess.Popen(
        command("-m", "fecontrol", *words, ranks=ranks), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    checkpoint = tmp_path / "fecontrol-data/checkpoint.json"
    wait_for(lambda: checkpoint.exists() and json.loads(checkpoint.read_text())["summary"]["iterations"] > 2, job)
    job.send_signal(kill)
    job.wait(30)
    assert not (tmp_path / "summary.json").exists()

    changed = fecontrol(*words, "--resume", "--set", "control.upper=14")
    assert (changed.returncode, "has changed" in changed.stderr) == (2, True)
    resumed = summary_of(*words, "--resume", ranks=3 - ranks)
    assert resumed["objective"] == pytest.approx(reference["objective"], rel=1e-7)
    assert resumed["resumed_after"] > 2
    assert resumed["iterations"] < reference["iterations"]
    assert [path.name[:6] for path in sorted((tmp_path / "fecontrol-data").iterdir())] == ["lock", "result"]


def test_a_killed_adaptive_job_resumes_on_its_mesh(tmp_path):
    words = "solve", CASES / "adapt-corner.toml", "--output", tmp_path
    endless = command("-m", "fecontrol", *words, "--set", "adapt.tolerance=1e-12")
    job = subprocess.Popen(endless, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    checkpoint = tmp_path / "fecontrol-data/checkpoint.json"
    wait_for(lambda: checkpoint.exists() and len(json.loads(checkpoint.read_text())["earlier_levels"]) > 2, job)
    job.kill()
    job.wait(30)
    done = json.loads(checkpoint.read_text())["earlier_levels"]
    resumed = summary_of(*words, "--resume", ranks=2)
    assert resumed["adapt"]["history"][: len(done)] == done
    assert resumed["objective"] == pytest.approx(0.991075937, abs=2e-6)


def test_jobs_share_a_cold_cache_that_a_killed_job_has_used(tmp_path):
    words, environment = (
        command("-m", "fecontrol", "solve", POISSON, "--json"),
        os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
    )
    victim = subprocess.Popen(words, env=environment, stdout=subprocess.DEVNULL, start_new_session=True)
    wait_for(lambda: list(tmp_path.glob("fenics/fecontrol/draft-*/*.c")), victim)
    os.killpg(victim.pid, signal.SIGKILL)
    victim.wait()
    for job in [subprocess.Popen(words, env=environment, stdout=subprocess.PIPE) for _ in range(3)]:
        assert json.loads(job.communicate()[0])["objective"] == pytest.approx(0.00479983411, rel=1e-7)


@pytest.mark.parametrize(("entry", "status"), [("sys.exit(cli.main(['solve', sys.argv[1]]))", 3), ("fail()", 1)])
def test_a_failure_on_one_rank_ends_all(entry, status):
    script = f"""
import sys
from fecontrol import Problem, cli
def fail(*arguments, **options):
    if cli.WORLD.rank == 1:
        raise RuntimeError("only here")
    cli.WORLD.barrier()
Problem.solve = fail
{entry}
"""
    done = run("-c", script, POISSON, ranks=2)
    assert (done.returncode, "only here" in done.stderr) == (status, True)
