"""Readings at points and instants, and what they tell of fitted parameters."""

import dense
import numpy as np
import pytest
import ufl
from dense import LENGTHS, MASS, NODES, TIMES, least_quadratic, march, square
from inputs import INSULATED, lagrange, stiffness
from support import WORLD, box, on_one_rank, unstructured

import fecontrol as fc
from fecontrol.parallel import on_first_rank

MESH = box("interval", dense.CELLS)
X = ufl.SpatialCoordinate(MESH)[0]
K, Q, H = (fc.Symbol(MESH, name) for name in "kqh")
HEAT = fc.Parabolic(fc.Elliptic(MESH, reaction=lambda y: y, boundary=INSULATED), TIMES)
NUMBER = {"space": "scalar", "steady": True}


@pytest.mark.quick
@pytest.mark.parametrize("options", [{}, {"method": "interior-point"}, on_one_rank({"kkt": "direct"})])
def test_a_table_of_readings_has_the_dense_optimum(options, shared_path):
    """One sensor lies between two ranks, and 0.1 + 0.2 exceeds the end of the second step by rounding."""
    places, times, steps = [0.5, 0.5, 0.13, 1, 0.5], [0.1 + 0.2, 0.31, 0.05, 1, 0.31], [1, 2, 0, 4, 2]
    values = np.array([1, 2, 0.5, 3, 2.2])
    table = np.column_stack([1000 * np.array(places), times, values])
    on_first_rank(WORLD, lambda: np.savetxt(shared_path / "log.csv", table, delimiter=",", header="x [mm],t,T"))
    sensors = fc.Sensors(shared_path / "log.csv", weight=2, length_unit="m")
    problem = fc.Problem(HEAT, sensors, fc.Control(space="linear", l2=0.01, upper=8))

    def objective(x):
        u = x.reshape(len(LENGTHS), -1)
        seen = np.sum(march(u @ MASS)[steps] * dense.at(places), axis=1)
        return np.sum((seen - values) ** 2) + 0.01 * square(u)

    expected = least_quadratic(objective, 45, [(None, 8)] * 45)
    assert problem.solve(**options).objective == pytest.approx(expected, rel=1e-7)
    assert fc.taylor_test(problem).passed


@pytest.mark.parametrize(
    ("equation", "shape"),
    [(fc.Elliptic, "tetrahedron"), (fc.MixedElliptic, "triangle"), on_one_rank(fc.Elliptic, "hexahedron")],
)
def test_sensors_read_a_polynomial_exactly_far_from_the_origin(equation, shape):
    """They lie on every vertex, inside, and outside by the rounding of a table."""
    mesh = box(shape, 2) if shape == "hexahedron" else unstructured(2 + (shape == "tetrahedron"), 2)
    mesh.geometry.x[:, 0] += 5e5
    dimension = mesh.geometry.dim
    x = ufl.SpatialCoordinate(mesh)
    vertices = np.vstack(WORLD.allgather(mesh.geometry.x[:, :dimension]))
    points = np.vstack([vertices, np.random.default_rng(0).random((20, dimension)) + vertices.min(axis=0)])
    points[-1, 1] = 1 + 5e-7
    stationary = equation(mesh, degree=3 - equation.mixed, boundary={"all": {"dirichlet": (x[0] - 5e5) * x[1]}})
    sensors = fc.Sensors(points=points, values=(points[:, 0] - 5e5) * points[:, 1] + 1)
    assert fc.Problem(stationary, sensors).simulate().objective == pytest.approx(len(points) / 2, rel=1e-7)


def test_a_sensor_on_a_jump_reads_the_mean_of_both_sides():
    ramp = fc.MixedElliptic(MESH, boundary={"all": {"dirichlet": X}})
    assert fc.Problem(ramp, fc.Sensors(points=[0.5], values=[0])).simulate().objective == pytest.approx(0.125)


def test_a_sensor_reads_one_component():
    def residual(y, u, v):
        return ufl.inner(y - ufl.as_vector([X, 3 * X]), v) * ufl.dx

    pair = fc.Equation(lagrange(MESH, shape=(2,)), residual)
    sensors = fc.Sensors(points=[0.3, 1], values=[0, 0], weight=[2, 0], component=1)
    assert fc.Problem(pair, sensors).simulate().objective == pytest.approx(0.81)


def test_readings_at_the_first_time_are_left_out_with_a_warning(caplog):
    sensors = fc.Sensors(points=[0.5, 0.5], times=[0, 1], values=[7, 2])
    assert fc.Problem(HEAT, sensors).simulate().objective == pytest.approx(2)
    assert WORLD.rank > 0 or "1 readings lie at the first time" in caplog.text


PLACES = np.linspace(0.1, 1, 10)
COOLED = fc.Elliptic(MESH, degree=2, diffusion=K, source=1e6, boundary={"all": {"robin": H, "neumann": 293 * H}})


def temperatures(k, h):
    return 293 + 5e5 / h + 5e5 / k * PLACES * (1 - PLACES)


def test_standard_errors_are_those_of_the_closed_form():
    values = temperatures(400, 5e3) + np.random.default_rng(0).normal(size=10)
    controls = {"k": fc.Control(**NUMBER, start=50), "h": fc.Control(**NUMBER, start=1e3, lower=0)}
    solution = fc.Problem(COOLED, fc.Sensors(points=PLACES, values=values), controls).solve()
    k, h = solution.controls.values()
    sensitivities = np.column_stack([5e5 / k**2 * PLACES * (1 - PLACES), np.full(10, 5e5 / h**2)])
    residuals = temperatures(k, h) - values
    assert residuals @ sensitivities == pytest.approx([0, 0], abs=1e-6)
    covariance = residuals @ residuals / 8 * np.linalg.inv(sensitivities.T @ sensitivities)
    errors = np.sqrt(np.diag(covariance))
    assert list(solution.standard_errors.values()) == pytest.approx(errors, rel=1e-6)
    assert solution.correlations["k"]["h"] == pytest.approx(covariance[0, 1] / errors.prod(), rel=1e-6)
    assert solution.summary()["fit"]["indistinguishable"] == []


@pytest.mark.one_rank
def test_standard_errors_agree_with_the_scatter_of_noisy_repeats():
    random = np.random.default_rng(1)
    controls = {"k": fc.Control(**NUMBER, start=400), "h": fc.Control(**NUMBER, start=5e3)}
    fits = []
    for _ in range(40):
        sensors = fc.Sensors(
            points=np.tile(PLACES, 3), values=(temperatures(400, 5e3) + random.normal(size=(3, 10))).ravel()
        )
        solution = fc.Problem(COOLED, sensors, controls).solve(tolerance=1e-5, verbose=False)
        fits.append([*solution.controls.values(), *solution.standard_errors.values(), solution.correlations["k"]["h"]])
    fits = np.array(fits)
    # The deviation of 40 samples is itself uncertain by 11%.
    assert fits[:, :2].std(axis=0, ddof=1) == pytest.approx(fits[:, 2:4].mean(axis=0), rel=0.25)
    assert np.corrcoef(fits[:, :2].T)[0, 1] == pytest.approx(fits[:, 4].mean(), abs=0.1)


def test_parameters_that_the_data_cannot_tell_apart_are_named(caplog):
    """With fixed ends, only the quotient of source and conductivity shows. A bound holds the third."""
    rod = fc.Elliptic(MESH, diffusion=K, source=Q, boundary={"all": {"dirichlet": H}})
    sensors = fc.Sensors(points=NODES, values=NODES * (1 - NODES) + 0.01 * np.cos(20 * NODES) - 0.1)
    controls = {name: fc.Control(**NUMBER, start=1, lower=0) for name in "kqh"}
    solution = fc.Problem(rod, sensors, controls).solve()
    assert solution.summary()["fit"]["indistinguishable"] == [["k", "q"]]
    assert solution.standard_errors == {"k": np.inf, "q": np.inf}
    assert WORLD.rank > 0 or "the data cannot tell k from q" in caplog.text


@pytest.mark.one_rank
def test_a_fit_takes_the_same_steps_in_other_units():
    def fit(unit):
        residual = lambda y, u, v: (u["k"] / unit * stiffness(y, v) + (y - unit * u["q"] * X) * v) * ufl.dx  # noqa: E731
        controls = {"k": fc.Control(**NUMBER, start=unit, lower=0), "q": fc.Control(**NUMBER)}
        sensors = fc.Sensors(points=[0, 0.4, 1], values=[1, 1.4, 2])
        return fc.Problem(fc.Equation(lagrange(MESH), residual), sensors, controls).solve()

    plain, scaled = fit(1.0), fit(1e7)
    assert [row["objective"] for row in scaled.history] == pytest.approx(
        [row["objective"] for row in plain.history], rel=1e-4
    )
    assert scaled.controls["k"] == pytest.approx(1e7 * plain.controls["k"], rel=1e-6)
