"""Rows that are combined from a few equal those that are assembled one by one."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, box

import fecontrol as fc
from fecontrol.equations import affine
from fecontrol.fem.quadrature import Quadrature
from fecontrol.time import assembly
from fecontrol.time.clock import Clock
from fecontrol.time.separation import combination

MESH = box("triangle", 4)
SPACE = dolfinx.fem.functionspace(MESH, ("Lagrange", 1))
X = ufl.SpatialCoordinate(MESH)
T = fc.Time(MESH)
V = ufl.TestFunction(SPACE)
SPEED = dolfinx.fem.Constant(MESH, (2.0, 3.0))
TIMES = np.linspace(0, 1, 21) ** 1.2


@pytest.mark.parametrize(
    ("integrand", "rows"),
    [
        (ufl.exp(-9 * T) * ufl.sin(X[0]) * V + X[1] * V, 2),
        (X[0] / (1 + T) * V + ufl.dot(ufl.as_vector([ufl.cos(SPEED[1] * T), T]), ufl.grad(V)), 4),
        (ufl.conditional(T < 0.31, X[0], T * X[1]) * V, 4),
        ((293.15 + 1e-3 * ufl.sin(T) - (293.15 + 1e-3 * X[0])) ** 2, 3),
        (ufl.sin(X[0] - T) * V, None),
        (ufl.max_value(T * X[0], 0.3) * V, None),
        (ufl.conditional(X[0] < T, 1, 0) * V, None),
    ],
    ids=["product", "quotient and vector", "switch", "square with an offset", "wave", "kink", "front"],
)
def test_separated_rows_are_the_assembled_ones(integrand, rows, monkeypatch):
    assembler = assembly.Assembler(SPACE, Clock(MESH, TIMES), Quadrature.choose(SPACE, None, ()), cellwise=False)
    form = integrand * ufl.dx
    found = combination(form, assembler.scheme)
    assert (found and len(found.chosen)) == rows
    if found:
        assemble = assembler.vectors if form.arguments() else assembler.scalars
        expected = assemble(form, {})
        monkeypatch.setattr(assembly, "LEAST_SEPARATED", 0)
        assert assemble(form, {}) == pytest.approx(expected, abs=1e-9 * abs(expected).max())


def test_a_switch_on_a_quadrature_point_is_not_left_to_rounding():
    scheme = Clock(MESH, np.linspace(0, 1, 11)).scheme
    assert combination(ufl.conditional(T < 0.25, X[0], 0) * V * ufl.dx, scheme) is None


def test_the_affine_integrals_of_a_radiating_body_are_assembled_once(monkeypatch):
    def objective():
        mesh = dolfinx.mesh.create_box(WORLD, [[0, 0, 0], [0.1, 0.05, 0.02]], [4, 3, 2])
        losses = {"robin": 10, "neumann": 2931.5, "reaction": lambda y: 4e-8 * (y**4 - 293.15**4)}
        body = fc.Elliptic(mesh, diffusion=45, capacity=3.6e6, source=1e3 * fc.Time(mesh), boundary={"all": losses})
        heater = fc.Control(space="scalar", on="zmax", l2=1e-10, lower=0)
        return fc.Problem(fc.Parabolic(body, [0, 100, 300], initial=293.15), fc.Tracking(state=600), heater).solve()

    expected = objective()
    monkeypatch.setattr(affine, "LEAST_CELLS", 0)
    found = objective()
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    assert found.iterations == expected.iterations
