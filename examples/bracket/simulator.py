"""A tapered aluminium arm, 300 mm long, with one lightening hole and a 5 kN load at its tip.

Three sources give its peak stress, its mass and the deflection of its tip:

    fem     plane-stress elasticity with scikit-fem: quadratic triangles, with a number of `edges`
            along each quarter of the hole. `fine` has 24 of them.
    coarse  the same with linear triangles and 4 edges, which are too stiff
    beam    Euler-Bernoulli theory on the net section: no shear deflection, no stress concentration

The root is a plane of symmetry, which avoids the singular corners of a full clamp. The hole is an
ellipse stretched with the taper, and its height is a share of the arm's. Lengths are in mm.
"""

from typing import NamedTuple

import numpy as np
import skfem
from scipy.sparse import bmat
from scipy.spatial import KDTree

LENGTH, LOAD = 300.0, 5000.0
MODULUS, POISSON, DENSITY = 70e3, 0.33, 2.7e-6  # MPa, and kg per cubic mm.
NORMAL, SHEAR = MODULUS / (1 - POISSON**2), MODULUS / (2 + 2 * POISSON)


class Arm(NamedTuple):
    root_height: float
    tip_height: float
    thickness: float
    hole_x: float
    hole_half_length: float
    hole_height: float

    def height(self, x: np.ndarray | float) -> np.ndarray | float:
        return self.root_height + (self.tip_height - self.root_height) * x / LENGTH


def beam(**inputs: float) -> dict[str, float]:
    arm, x = Arm(**inputs), np.linspace(0, LENGTH, 301)
    height, along_hole = arm.height(x), (x - arm.hole_x) / arm.hole_half_length
    hole = height * arm.hole_height * np.sqrt(np.clip(1 - along_hole**2, 0, None))
    inertia, area = arm.thickness * (height**3 - hole**3) / 12, arm.thickness * (height - hole)
    bending, shear = LOAD * (LENGTH - x) * height / 2 / inertia, 1.5 * LOAD / area
    return {
        "stress": np.maximum(bending, 3**0.5 * shear).max(),
        "mass": DENSITY * np.trapezoid(area, x),
        "deflection": np.trapezoid(LOAD * (LENGTH - x) ** 2 / MODULUS / inertia, x),
    }


def coarse(**inputs: float) -> dict[str, float]:
    arm = Arm(**inputs)
    return _solve(arm, _mesh(arm, edges=4, rings=2, columns=5), skfem.ElementTriP1())


def fine(**inputs: float) -> dict[str, float]:
    return fem(edges=24, **inputs)


def fem(edges: int, **inputs: float) -> dict[str, float]:
    arm, rings, columns = Arm(**inputs), max(edges * 10 // 24, 1), max(edges * 14 // 24, 2)
    return _solve(arm, _mesh(arm, edges, rings, columns), skfem.ElementTriP2())


def _mesh(arm: Arm, edges: int, rings: int, columns: int) -> skfem.MeshTri:
    """Rings from the hole out to a block with `edges` on each side, and a block at either end."""
    reach, across = arm.hole_half_length + 15, np.linspace(-1, 1, edges + 1)
    side, one = across[:-1], np.ones(edges)
    rim_x, rim_y = np.r_[one, -side, -one, side, 1], np.r_[side, one, -side, -one, -1]
    angle = np.linspace(-np.pi / 4, 7 * np.pi / 4, 4 * edges + 1)
    out = np.linspace(0, 1, rings + 1)[:, None] ** 1.4
    blocks = [
        (
            arm.hole_x + (1 - out) * arm.hole_half_length * np.cos(angle) + out * reach * rim_x,
            (1 - out) * arm.hole_height * np.sin(angle) + out * rim_y,
        ),
        np.meshgrid(np.linspace(0, arm.hole_x - reach, columns + 1), across),
        np.meshgrid(np.linspace(arm.hole_x + reach, LENGTH, columns + 1), across),
    ]
    points, triangles = np.empty((0, 2)), []
    for x, share in blocks:
        ids = len(points) + np.arange(x.size).reshape(x.shape)
        a, b, c, d = (i.ravel() for i in (ids[:-1, :-1], ids[1:, :-1], ids[1:, 1:], ids[:-1, 1:]))
        triangles += [[a, b, c], [a, c, d]]
        points = np.vstack([points, np.c_[x.ravel(), (share * arm.height(x) / 2).ravel()]])
    # Where blocks meet, their points coincide.
    twins = KDTree(points).query_ball_point(points, 1e-7)
    kept, renumbered = np.unique([min(each) for each in twins], return_inverse=True)
    return skfem.MeshTri(
        *map(np.ascontiguousarray, (points[kept].T, renumbered[np.hstack(triangles)]))
    )


def _solve(arm: Arm, mesh: skfem.MeshTri, element: skfem.Element) -> dict[str, float]:
    basis = skfem.Basis(mesh, element, intorder=2)

    def stiffness(i: int, j: int) -> np.ndarray:
        return skfem.BilinearForm(lambda u, v, _: u.grad[j] * v.grad[i]).assemble(basis)

    def parabolic_shear(x: float) -> np.ndarray:
        facets, height = mesh.facets_satisfying(lambda at: abs(at[0] - x) < 1e-6), arm.height(x)
        form = skfem.LinearForm(lambda v, w: 1.5 / height * (1 - (2 * w.x[1] / height) ** 2) * v)
        return form.assemble(skfem.FacetBasis(mesh, element, facets=facets, intorder=4))

    xx, yy, xy = stiffness(0, 0), stiffness(1, 1), stiffness(0, 1)
    cross = NORMAL * POISSON * xy + SHEAR * xy.T
    matrix = bmat([[NORMAL * xx + SHEAR * yy, cross], [cross.T, NORMAL * yy + SHEAR * xx]], "csr")
    force = LOAD * np.r_[np.zeros(basis.N), parabolic_shear(0) - parabolic_shear(LENGTH)]
    root = np.flatnonzero(basis.doflocs[0] < 1e-6)
    held = np.r_[root, basis.N + root[0]]
    displacement = skfem.solve(*skfem.condense(arm.thickness * matrix, force, D=held))
    return {
        "stress": _peak_stress(mesh, element, displacement),
        "mass": DENSITY * arm.thickness * basis.dx.sum(),
        "deflection": force @ displacement / LOAD,
    }


def _peak_stress(mesh: skfem.MeshTri, element: skfem.Element, displacement: np.ndarray) -> float:
    """The greatest von Mises stress, with the stresses averaged at the vertices."""
    vertices = np.array([[0.0, 1, 0], [0, 0, 1]]), np.ones(3) / 6
    basis, nodes = skfem.Basis(mesh, element, quadrature=vertices), mesh.t.T.ravel()
    du, dv = (basis.interpolate(part).grad for part in np.split(displacement, 2))
    normal = NORMAL * (du[0] + POISSON * dv[1]), NORMAL * (dv[1] + POISSON * du[0])
    sx, sy, sxy = (
        np.bincount(nodes, stress.ravel()) / np.bincount(nodes)
        for stress in (*normal, SHEAR * (du[1] + dv[0]))
    )
    return np.sqrt(sx**2 + sy**2 - sx * sy + 3 * sxy**2).max()
