"""Measure, and write the tables of docs/performance.md: all of them, or those named as arguments.

Each run is a process of its own. Leave the machine idle meanwhile.
"""

import itertools
import json
import math
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from pages import ROOT, fill, table
from small_costs import KINDS

HERE, BIN = Path(__file__).parent, Path(sys.executable).parent
PEER = ROOT / ".venv-peers/bin/python"
RT0 = "case mixed-linear-1 equation.degree=0"
RT1 = "case mixed-linear-1"
CUBE = "mesh.box=[[0,0,0],[1,1,1]] mesh.shape=tetrahedron objective.state=sin(pi*x)*sin(pi*y)*sin(pi*z)"
ROUNDS = 3
LONG_RUN = 40
"""A run of so many seconds outlasts the machine's moods, and is made once."""
COST_TITLES = "l2 = 1", "1e-2", "1e-4", "1e-6", "1e-8"
CORNER_OPTIMA = {2: 0.991075937, 3: 2.584668}
"""By dimension, from references/corner.py."""
CORNERS = [("L", 2, 6, 3e-5), ("L", 2, 8, 4e-6), ("Fichera", 3, 3, 5e-4), ("Fichera", 3, 4, 1.6e-4)]
"""The dimension, the halvings of the uniform mesh, and the tolerance that beats its error."""
SOLVER_LETTERS = {"reduced CG": "c", "block GMRES": "b", "direct": "d", "two levels": "t"}


def launch(words, **environment):
    """The output, wall time and peak memory in GB of a command; under mpiexec, that of its largest rank."""
    print(*words, flush=True)
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        process = subprocess.Popen(
            words, stdout=subprocess.PIPE, text=True, cwd=scratch, env=os.environ | threads | environment
        )
        output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed with status {status}")
    return output, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


class Job(NamedTuple):
    arguments: str
    ranks: int = 1
    script: str = "measure.py"
    python: Path | str = sys.executable

    def run(self):
        launcher = [BIN / "mpiexec", "-n", str(self.ranks)] * (self.ranks > 1)
        output, _, memory = launch([*launcher, self.python, HERE / self.script, *self.arguments.split()])
        result = json.loads(output.splitlines()[-1]) | {"memory": memory}
        if "seconds" in result:
            print("   ", cost(result), flush=True)
        return result


def fastest(*jobs, rounds=ROUNDS):
    """The best run of each job. They take turns, so that a slow spell of the machine does not fall on one alone."""
    best = {}
    for _ in range(rounds):
        for job in dict.fromkeys(jobs):
            if job not in best or best[job]["seconds"] < LONG_RUN:
                best[job] = min(job.run(), best.get(job, {"seconds": math.inf}), key=seconds_of)
    return [best[job] for job in jobs]


def seconds_of(run):
    return run["seconds"]


def cost(run):
    seconds = float(f"{run['seconds']:.3g}")
    return f"{seconds:g} s, {run['memory']:.2f} GB"


class Contest(NamedTuple):
    """Our `job` against the fastest of the `rivals`, given by name, and the fastest of the `forward` solves."""

    label: str
    job: Job
    rivals: dict[str, Job]
    forward: tuple[Job, ...] = ()


def agreement(mine, peer):
    if "objective" in peer:
        return f"objective {abs(mine['objective'] / peer['objective'] - 1):.0e}"
    if "control_integral" in peer:
        return f"control {abs(mine['control']['integral'] / peer['control_integral'] - 1):.0e}"
    return f"state error {abs(mine['errors']['L2'] / peer['state_L2'] - 1):.0e}"


def comparison(contests, effort, rounds=ROUNDS):
    """`effort` is the key of the count to show, and its title."""
    key, title = effort
    titles = [
        "Problem",
        "fecontrol",
        title,
        "Peer",
        "Peer's cost",
        "Speed ratio",
        "Memory share",
        "Relative difference",
    ]
    rows = []
    for label, job, rivals, forward in (Contest(*contest) for contest in contests):
        mine, *others = fastest(job, *rivals.values(), *forward, rounds=rounds)
        name, peer = min(zip(rivals, others, strict=False), key=lambda pair: seconds_of(pair[1]))
        ratios = f"**{peer['seconds'] / mine['seconds']:.1f}**", f"{mine['memory'] / peer['memory']:.0%}"
        work = f"{mine[key]} (peer {peer[key]})" if key in peer else mine[key]
        rows.append([label, cost(mine), work, name, cost(peer), *ratios, agreement(mine, peer)])
        if forward:
            once = min(map(seconds_of, others[len(rivals) :]))
            rows[-1].append(f"{mine['seconds'] / once:.1f} × {once:.2g} s")
    return table(titles + ["Forward solves"] * (len(rows[0]) > len(titles)), rows)


def clarabel(arguments):
    return {"Clarabel": Job(f"conic {arguments}", python=PEER)}


def forward_of(case):
    return Job(case.replace("case", "forward", 1))


def mixed_contest(label, case, rivals, size):
    plain = Job(f"forward cholesky {size}", 1, "textbook_mixed.py")
    return Contest(label, Job(f"{case} errors"), rivals, (forward_of(case), plain))


def poisson_contest(label, dimension, cells, rivals, task="case"):
    case = f"case poisson-box mesh.cells={cells}" + f" {CUBE}" * (dimension == 3)
    forward = forward_of(case), Job(f"{dimension} {cells}", script="forward.py")
    return Contest(label, Job(case.replace("case", task, 1)), rivals, forward)


def heat_contest(cells, count, rivals):
    case = f"case heat-box mesh.cells={cells} time.steps={count}"
    return Contest(f"heat-box, {cells}² cells, {count} steps", Job(case), rivals, (forward_of(case),))


def expert():
    def script(arguments):
        return {"NGSolve": Job(arguments, 1, "peer_ngsolve.py", PEER)}

    contests = [
        mixed_contest("mixed RT0, 512² cells", f"{RT0} mesh.cells=512", script("mixed 512 0"), "2 512 0"),
        mixed_contest("mixed RT1, 256² cells", f"{RT1} mesh.cells=256", script("mixed 256 1"), "2 256 1"),
        poisson_contest("poisson-box, 768² cells", 2, 768, script("poisson 2 768")),
        poisson_contest("the same without levels", 2, 768, script("poisson 2 768"), "shaken"),
        poisson_contest("poisson-box, 48³ cells", 3, 48, script("poisson 3 48")),
        heat_contest(128, 128, script("heat 128 128")),
    ]
    return comparison(contests, ("pde_solves", "PDE solves"))


def peers():
    def textbook(size):
        kinds = {"textbook KKT, LU": "lu", "textbook KKT, LDL'": "cholesky"}
        return {name: Job(f"kkt {kind} {size}", 1, "textbook_mixed.py") for name, kind in kinds.items()}

    def adjoint(arguments, count=2):
        methods = {"dolfinx-adjoint, L-BFGS-B": "lbfgs", "dolfinx-adjoint, Newton-CG": "newton"}
        return {
            name: Job(f"{method} {arguments}", 1, "peer_adjoint.py", PEER)
            for name, method in list(methods.items())[:count]
        }

    variation = "case bv-known mesh.cells=65536"
    contests = [
        mixed_contest("mixed RT0, 512² cells", f"{RT0} mesh.cells=512", textbook("2 512 0"), "2 512 0"),
        mixed_contest("mixed RT1, 256² cells", f"{RT1} mesh.cells=256", textbook("2 256 1"), "2 256 1"),
        mixed_contest("mixed RT0, 32³ cells", "case mixed-3d mesh.cells=32", textbook("3 32 0"), "3 32 0"),
        poisson_contest("poisson-box, 256² cells", 2, 256, adjoint("poisson 256")),
        heat_contest(128, 32, adjoint("heat 128 32")),
        Contest("radiating part, 20 steps", Job("part 0"), adjoint("part 0", 1), (Job("part 0 forward"),)),
        Contest("bv-known, 65,536 cells", Job(variation), clarabel("bv 65536"), (forward_of(variation),)),
    ]
    return comparison(contests, ("pde_solves", "PDE solves"))


def corners():
    def job(arguments):
        return Job(arguments, script="accuracy.py")

    rows = []
    for label, dimension, halvings, tolerance in CORNERS:
        runs = fastest(job(f"uniform {dimension} {halvings}"), job(f"adaptive {dimension} {tolerance}"))
        errors = [abs(run["objective"] - CORNER_OPTIMA[dimension]) for run in runs]
        if errors[1] > errors[0]:
            raise SystemExit(f"{label}: the adaptive run is the less accurate, with {errors[1]:.1e}")
        entries = [(f"{error:.1e}", f"{run['unknowns']:,}", cost(run)) for run, error in zip(runs, errors, strict=True)]
        rows.append([label, *entries[0], *entries[1], f"**{runs[0]['seconds'] / runs[1]['seconds']:.1f}**"])
    return table(["Domain", "Uniform: error", "Unknowns", "Cost", "Adaptive: error", "Unknowns", "Cost", "Ratio"], rows)


def orders():
    def cheapest(degree, accuracy):
        """More steps help until the mesh's error is what is left."""
        case = f"case heat-box equation.degree=2 control.space=variational time.degree={degree} errors"
        for cells in 4, 8, 16, 32:
            error = math.inf
            for count in (2**power for power in itertools.count(3)):
                job = Job(f"{case} mesh.cells={cells} time.steps={count}")
                before, error = error, job.run()["errors"]["L2"]
                if error <= accuracy:
                    return job, f"{cells}², {count}"
                if error > 0.75 * before:
                    break
        raise SystemExit(f"no mesh reaches {accuracy}")

    rows = []
    for accuracy in 1e-2, 2e-3:
        (first, first_size), (second, second_size) = (cheapest(degree, accuracy) for degree in (0, 1))
        slow, fast = fastest(first, second)
        ratio = f"**{slow['seconds'] / fast['seconds']:.1f}**"
        rows.append([f"{accuracy:g}", first_size, cost(slow), second_size, cost(fast), ratio])
    return table(["Error", "dG(0): cells, steps", "Cost", "dG(1): cells, steps", "Cost", "Ratio"], rows)


def stages():
    rows = []
    for label, size in [
        ("Lagrange, degree 1, 128² cells", "linear 128"),
        ("Lagrange, degree 2, 64² cells", "quadratic 64"),
        ("Lagrange, degree 1, 24³ cells", "solid 24"),
        ("with the reaction y³, 48² cells", "cubic 48"),
        ("mixed RT0, 64² cells", "mixed 64"),
    ]:
        first, second = fastest(*(Job(f"step {size} {degree}", script="accuracy.py") for degree in (0, 1)), rounds=2)
        ratio = second["seconds"] / second["pde_solves"] / (first["seconds"] / first["pde_solves"])
        rows.append([label, cost(first), cost(second), f"**{ratio:.1f}**"])
    return table(["Equation", "dG(0)", "dG(1)", "Ratio"], rows)


def solvers():
    output = launch([sys.executable, HERE / "solvers.py"])[0]
    return table(["Solver", "Set-up over its estimate", "Solve over its estimate"], json.loads(output.splitlines()[-1]))


def constraints():
    problems = [
        (f"{name}, 256² cells", Job(f"constrained {name} 2 256"), clarabel(f"{name} 256"))
        for name in ("tv", "state", "flux")
    ]
    return comparison(problems, ("iterations", "Iterations"), rounds=1)


def refinement():
    rows = []
    for name in "tv", "state", "flux":
        solid = Job(f"constrained {name} 3 26").run()
        steps = [Job(f"constrained {name} 2 {cells}").run()["iterations"] for cells in (32, 64, 128, 256)]
        rows.append([name, *steps, solid["iterations"], cost(solid)])
    return table(["Problem", "32²", "64²", "128²", "256²", "26³ (105,456 tetrahedra)", "Cost of the 3D run"], rows)


def costs():
    rows = []
    for method in "lagrange", "mixed":
        for cells, grading in (32, 1), (64, 1), (128, 1), (256, 1), (512, 1), (128, 3):
            runs = Job(f"costs {method} {cells} {grading}").run()
            entries = [
                f"{free['linear_iterations']} / {bounded['iterations']}"
                for free, bounded in zip(runs["free"], runs["bounded"], strict=True)
            ]
            rows.append([method, f"{cells}{', graded' * (grading > 1)}", *entries])
    return table(["Method", "Cells a side", *COST_TITLES], rows)


def kinds():
    rows = []
    for method, kind in itertools.product(("lagrange", "mixed"), KINDS):
        peer = Job(f"{method} {kind} 256", script="textbook_kkt.py").run()
        runs = Job(f"kinds {method} {kind} 256 free").run()["runs"]
        if abs(runs[2]["objective"] / peer["objective"] - 1) > 1e-6:
            raise SystemExit(f"the optima of {method} {kind} differ")
        ratios = [f"{peer['seconds'] / run['seconds']:.2f} {SOLVER_LETTERS[run['solver']]}" for run in runs]
        rows.append([method, kind, f"{peer['seconds']:.2f} s", *ratios])
    return table(["Method", "Problem", "Direct solve", *COST_TITLES], rows)


def bounded():
    rows = []
    for method, kind in itertools.product(("lagrange", "mixed"), KINDS):
        runs = Job(f"kinds {method} {kind} 64 bounded").run()["runs"]
        rows.append([method, kind, *(run["iterations"] for run in runs)])
    return table(["Method", "Problem", *COST_TITLES], rows)


def survey():
    output = launch([sys.executable, HERE / "survey.py", "0", "300"])[0]
    return survey_table([json.loads(line) for line in output.splitlines()])


def survey_table(outcomes):
    rows = []
    for family in dict.fromkeys(outcome["family"] for outcome in outcomes):
        own = [outcome for outcome in outcomes if outcome["family"] == family]
        counts = [outcome["iterations"] for outcome in own if outcome["converged"]]
        convex = "yes" if own[0]["convex"] else "no"
        rows.append([family, convex, f"{len(counts)} of {len(own)}", f"{statistics.median(counts):.0f}", max(counts)])
    return table(["Family", "Convex", "Converged", "Median iterations", "Most"], rows)


def growth():
    rows = []
    for label, case, small, large in [
        ("2D, mixed RT0", RT0, "mesh.cells=162", "mesh.cells=512"),
        ("2D, poisson-box", "case poisson-box", "mesh.cells=256", "mesh.cells=810"),
        ("3D, mixed RT0", "case mixed-3d", "mesh.cells=31", "mesh.cells=66"),
        ("time, heat-box", "case heat-box", "time.steps=205", "time.steps=2048"),
    ]:
        first, second = fastest(Job(f"{case} {small}"), Job(f"{case} {large}"))
        ratios = (f"{second[key] / first[key]:.1f}" for key in ("unknowns", "seconds", "memory"))
        rows.append([label, f"{first['unknowns']:,}", cost(first), f"{second['unknowns']:,}", cost(second), *ratios])
    return table(["Problem", "Unknowns", "Cost", "Unknowns", "Cost", "× unknowns", "× time", "× memory"], rows)


def steps():
    rows = []
    for space in "constant", "linear", "variational":
        runs = fastest(*(Job(f"case heat-box control.space={space} time.steps={count}") for count in (128, 512, 2048)))
        rows.append([space, *map(cost, runs)])
    return table(["Control", "128 steps", "512 steps", "2048 steps"], rows)


def jobs():
    rows = []
    for name, label, sizes in (
        ("sensors", "A source from sensors", (1000, 10000, 100000)),
        ("fit", "Two parameters, by steps", (10, 100, 1000)),
        ("rate", "A rate-limited heater, by steps", (10, 100, 1000)),
    ):
        runs = fastest(*(Job(f"{name} {size}", script="jobs.py") for size in sizes), rounds=1)
        rows.append([label, f"{sizes[0]:,}", *(f"{run['seconds']:.3g} s ({run['iterations']})" for run in runs)])
    return table(["Job", "Size", "At that size", "Ten times it", "A hundred times"], rows)


def caps():
    rows = []
    for label, settings in ("no cap", ""), ("`state_upper = 505`", "constraints.state_upper=505"):
        run = Job(f"case ../part/heating {settings}").run()
        rows.append([label, cost(run), run["iterations"], run["pde_solves"]])
    return table(["demos/part", "Cost", "Iterations", "Sweeps"], rows)


def capped():
    def ours(arguments):
        return Job(arguments, script="capped.py")

    def script(arguments):
        return {"SciPy script": Job(arguments, script="peer_capped.py")}

    problems = [
        ("boundary, 8³ cells, 16 steps", ours("boundary 8 16"), script("boundary 8 16")),
        ("boundary, 12³ cells, 20 steps", ours("boundary 12 20"), script("boundary 12 20")),
        ("volume, 8³ cells, 16 steps", ours("volume 8 16"), {'`kkt = "direct"`': ours("volume 8 16 direct")}),
    ]
    return comparison(problems, ("pde_solves", "Sweeps"), rounds=1)


def heaters():
    rows = []
    for cells, count in (20, 28), (36, 50):
        run = Job(f"heaters {cells} {count}", script="capped.py").run()
        nodes = (cells + 1) ** 3
        rows.append([f"{nodes:,}", count, f"{nodes * count:,}", cost(run), run["iterations"], run["pde_solves"]])
    return table(["Nodes", "Steps", "State unknowns", "Cost", "Iterations", "Sweeps"], rows)


def continua():
    rows = []
    for name, sizes in ("elasticity", (28, 55)), ("stokes", (20, 27)):
        for cells in sizes:
            run = Job(f"{name} {cells}", script="continua.py").run()
            rows.append([name, f"{run['states']:,}", run["krylov"], run["pde_solves"], cost(run)])
    return table(["Equation", "State unknowns", "Most Krylov steps", "PDE solves", "Cost"], rows)


def intervals():
    rows = []
    for name, norm, sizes in (
        ("bv-known", "L2", (4096, 65536, 1048576)),
        ("derivative-neumann", "H2", (1536, 12288, 98304)),
    ):
        for cells in sizes:
            run = Job(f"case {name} mesh.cells={cells} errors").run()
            error = run["errors"][norm]
            rows.append(
                [
                    name,
                    f"{cells:,}",
                    run["iterations"],
                    f"{error:.4e} ({norm})",
                    f"{error * cells:.4g}",
                ]
            )
    return table(["Case", "Cells", "Iterations", "State error", "Error × cells"], rows)


def parallel():
    rows = []
    for label, case, large, small in [
        ("mixed RT0, 768² cells", RT0, "mesh.cells=768", "mesh.cells=64"),
        ("mixed RT0, 66³ cells", "case mixed-3d", "mesh.cells=66", "mesh.cells=12"),
        ("heat-box, 256² cells, 64 steps", "case heat-box", "mesh.cells=256 time.steps=64", "time.steps=4"),
        ("heat-3d, 48³ cells, 16 steps", "case heat-3d", "mesh.cells=48", "time.steps=4"),
    ]:
        one, two = fastest(*(Job(f"{case} {large}", ranks) for ranks in (1, 2)))
        counts = " ".join(
            "{iterations}/{linear_iterations}".format(**Job(f"{case} {small}", ranks).run()) for ranks in (1, 2, 4, 8)
        )
        rows.append(
            [
                label,
                cost(one),
                cost(two),
                f"**{one['seconds'] / two['seconds']:.2f}**",
                f"{two['memory'] / one['memory']:.0%}",
                counts,
            ]
        )
    return table(
        [
            "Problem",
            "One rank",
            "Two ranks, each",
            "Speed-up",
            "Memory share",
            "Newton/Krylov steps on 1, 2, 4, 8 ranks",
        ],
        rows,
    )


def messages():
    """From PETSc's log, as the difference between two solves that differ in their number of Krylov steps."""
    rows = []
    for label, case in ("2D, Cholesky", f"{RT0} mesh.cells=128"), ("3D, multigrid", "case mixed-3d mesh.cells=16"):
        counts = []
        for l2 in "1", "1e-4":
            words = [
                BIN / "mpiexec",
                "-n",
                "4",
                sys.executable,
                HERE / "measure.py",
                *case.split(),
                f"control.l2={l2}",
                "solver.kkt=reduced",
            ]
            output = launch(words, PETSC_OPTIONS="-log_view")[0]
            sent = float(re.search(r"MPI Msg Count:\s+(\S+)", output)[1])
            # An optimised PETSc does not count reductions, but each norm and inner product is one.
            reductions = sum(map(int, re.findall(r"^Vec(?:Norm|M?T?Dot)\s+(\d+)", output, re.MULTILINE)))
            counts.append([int(re.search(r'"linear_iterations": (\d+)', output)[1]), sent, reductions])
        krylov, sent, reductions = (second - first for first, second in zip(*counts, strict=True))
        rows.append([label, f"{sent / krylov:.0f}", f"{reductions / krylov:.0f}"])
    return table(["PDE solver", "Messages a rank", "Reductions"], rows)


def startup():
    program = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    rows = []
    for label, text in ("as printed", program), ("without `save`", re.sub(r".*\.save\(.*", "", program)):
        with tempfile.TemporaryDirectory() as folder:
            cold, warm = (launch([sys.executable, "-c", text], XDG_CACHE_HOME=folder)[1] for _ in range(2))
        rows.append([label, f"{cold:.1f} s", f"{warm:.1f} s"])
    return table(["README example", "Cold cache", "Warm cache"], rows)


def hardware():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    software = f"Python {platform.python_version()} with the versions in `constraints.txt`"
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB; {software}.\n"


TABLES = [
    *(
        expert,
        peers,
        corners,
        orders,
        stages,
        solvers,
        constraints,
        refinement,
        capped,
        caps,
        heaters,
        costs,
        kinds,
        bounded,
        survey,
    ),
    *(growth, steps, jobs, continua, intervals, parallel, messages, startup, hardware),
]

if __name__ == "__main__":
    known = {function.__name__: function for function in TABLES}
    if unknown := set(sys.argv[1:]) - known.keys():
        raise SystemExit(f"no table is called {', '.join(unknown)}; choose from {', '.join(known)}")
    for name in sys.argv[1:] or known:
        print(text := known[name](), flush=True)
        fill("performance.md", name, text)
