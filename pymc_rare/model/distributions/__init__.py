"""Maps from standard normals to each distribution, accurate in both tails."""

from pymc_rare.model.distributions.continuous import CONTINUOUS
from pymc_rare.model.distributions.discrete import COUNT, DISCRETE, TABLES
from pymc_rare.model.distributions.law import Law
from pymc_rare.model.distributions.quadrature import BY_QUADRATURE

#: Laws by the name of their Op's class. Each takes that Op's parameters, in its order.
LAWS: dict[str, Law] = CONTINUOUS | BY_QUADRATURE | DISCRETE

__all__ = ["COUNT", "LAWS", "TABLES", "Law"]
