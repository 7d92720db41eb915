"""The optimum at a re-entrant corner, by NGSolve on meshes that are graded geometrically towards the singularities.

    python corner.py DIMENSION    # 2 for the L-shaped plate, 3 for Fichera's corner

It minimises |y - 1|^2 / 2 + l2 |u|^2 / 2 for -div grad y = u with 0 <= u <= 5.
The digits that the last two rows share hold.
"""

import sys

import ngsolve
from netgen import occ

L2 = 1e-2
UPPER = 5
DAMPING = 0.6
"""With it the fixed-point iteration on the adjoint contracts, since the Hessian is about as large as l2."""
RESOLUTIONS = {2: [(0.05, 4, 10), (0.025, 4, 12), (0.0125, 4, 14)], 3: [(0.3, 4, 3), (0.22, 4, 4), (0.17, 4, 5)]}
"""The size of the cells, the degree, and the layers at the singularities."""


def corner_mesh(dimension, size, layers):
    if dimension == 2:
        shape = occ.MoveTo(-1, -1).Rectangle(2, 2).Face() - occ.MoveTo(0, -1).Rectangle(1, 1).Face()
    else:
        shape = occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box((0, -1, -1), (1, 0, 0))
        for edge in shape.edges:
            edge.hpref = float(sum(abs(edge.center[axis]) for axis in range(3)) < 0.6)
    shape.vertices.Nearest((0, 0, 0)).hpref = 1
    mesh = ngsolve.Mesh(occ.OCCGeometry(shape, dim=dimension).GenerateMesh(maxh=size))
    mesh.RefineHP(layers, 0.25)
    return mesh


def optimum(mesh, degree):
    space = ngsolve.H1(mesh, order=degree, dirichlet=".*")
    trial, test = space.TnT()
    stiffness = ngsolve.BilinearForm(ngsolve.grad(trial) * ngsolve.grad(test) * ngsolve.dx, symmetric=True).Assemble()
    inverse = stiffness.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    state, adjoint = ngsolve.GridFunction(space), ngsolve.GridFunction(space)
    free = -adjoint / L2
    control = ngsolve.IfPos(free - UPPER, UPPER, ngsolve.IfPos(free, free, 0))
    measure = ngsolve.dx(bonus_intorder=4)
    load = ngsolve.LinearForm(control * test * measure)
    misfit = ngsolve.LinearForm((state - 1) * test * measure)
    change = adjoint.vec.CreateVector()
    while True:
        state.vec.data = inverse * load.Assemble().vec
        change.data = inverse * misfit.Assemble().vec - adjoint.vec
        if change.Norm() <= 1e-10 * adjoint.vec.Norm():
            break
        adjoint.vec.data += DAMPING * change
    cost = (state - 1) ** 2 / 2 + L2 / 2 * control**2
    return space.ndof, ngsolve.Integrate(cost, mesh, order=2 * degree + 4)


if __name__ == "__main__":
    dimension = int(sys.argv[1])
    for size, degree, layers in RESOLUTIONS[dimension]:
        unknowns, objective = optimum(corner_mesh(dimension, size, layers), degree)
        print(f"{unknowns:9,d} state unknowns: {objective:.10f}", flush=True)
