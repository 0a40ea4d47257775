"""A tapered steel bracket, clamped at its root, with 5 kN hanging from its tip.

Solves plane stress by finite elements with scikit-fem. Usage: bracket.py DESIGN.json CELLS
"""

import json
import sys
from pathlib import Path

import numpy as np
import skfem
from skfem.models.elasticity import linear_elasticity

LENGTH, THICKNESS, LOAD = 400.0, 10.0, 5000.0  # mm, mm, N
YOUNG, POISSON, DENSITY = 210e3, 0.3, 7.85e-6  # MPa, 1, kg/mm^3

design, cells = json.loads(Path(sys.argv[1]).read_text()), int(sys.argv[2])
heights = [design["root"], design["middle"], design["tip"]]

square = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 4 * cells + 1), np.linspace(0, 1, cells + 1))
along, across = square.p
points = [LENGTH * along, (across - 0.5) * np.interp(along, [0, 0.5, 1], heights)]
mesh = skfem.MeshQuad(np.array(points), square.t)
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
print(f"{basis.N} unknowns")

lame = YOUNG * POISSON / (1 - POISSON**2), YOUNG / (2 + 2 * POISSON)
stiffness = THICKNESS * linear_elasticity(*lame).assemble(basis)
tip, force = basis.nodal_dofs[1, along == 1], basis.zeros()
force[tip] = LOAD / len(tip)
root = basis.nodal_dofs[:, along == 0].ravel()
displacement = skfem.solve(*skfem.condense(stiffness, force, D=root))

mass = DENSITY * THICKNESS * np.trapezoid(heights, dx=LENGTH / 2)
print(json.dumps({"mass": mass, "sag": displacement[tip].mean()}))
