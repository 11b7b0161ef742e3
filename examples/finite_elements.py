"""A cantilever in plane stress, by scikit-fem, whose stiffness is updated by a load test: in under 150 solves."""

import numpy as np
import pymc as pm
import skfem
from skfem.helpers import ddot, sym_grad, trace

import pymc_rare as pmr

LENGTH, DEPTH, WIDTH, POISSON, ZONES = 4.0, 0.5, 0.3, 0.2, 4  # m
mesh = skfem.MeshQuad.init_tensor(np.linspace(0, LENGTH, 25), np.linspace(0, DEPTH, 4))
element = skfem.ElementVector(skfem.ElementQuad2())
basis = skfem.Basis(mesh, element)
tip = skfem.FacetBasis(mesh, element, facets=lambda x: np.isclose(x[0], LENGTH))
unit_load = skfem.LinearForm(lambda v, w: 1e3 / DEPTH * v[1]).assemble(tip)  # 1 kN
gauges = [basis.nodal_dofs[1, np.argmin(np.hypot(mesh.p[0] - x, mesh.p[1]))] for x in (1.0, 2.0, 3.0, LENGTH)]


@skfem.BilinearForm
def stiffness(u, v, w):
    a, b = sym_grad(u), sym_grad(v)
    return WIDTH * w.modulus / (1 + POISSON) * (ddot(a, b) + POISSON / (1 - POISSON) * trace(a) * trace(b))


@pmr.blackbox(outputs={"gauges": 3, "tip": ()})  # With store="solves.db", later studies would reuse the solves.
def deflections(moduli):
    """Return millimetres for each kN at the tip, given Young's modulus in GPa in each zone along the beam."""
    zone = (np.asarray(basis.global_coordinates())[0] * ZONES / LENGTH).astype(int)
    matrix = stiffness.assemble(basis, modulus=1e9 * moduli[zone])
    sag = 1e3 * skfem.solve(*skfem.condense(matrix, unit_load, D=basis.get_dofs(lambda x: x[0] == 0)))[gauges]
    return {"gauges": sag[:3], "tip": sag[3]}


with pm.Model() as model:
    concrete = pm.LogNormal("concrete", np.log(30), 0.15)
    response = deflections(pm.LogNormal("moduli", np.log(concrete), 0.2, shape=ZONES))
    pm.Normal("load test", 20 * response["gauges"], 0.05, observed=[0.52, 1.80, 3.51])  # mm, under 20 kN
    sag = pm.Deterministic("sag", pm.Gumbel("load", 25, 3) * response["tip"])
    idata = pm.sample_rare(sag > 16, max_calls=120, random_seed=1)

print(pmr.estimate(idata))
print(idata["reliability"].attrs["reason"])
