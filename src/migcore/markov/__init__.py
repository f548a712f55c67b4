"""Migration as a Markov chain between zones, and the other simple models of where today's flows lead."""

from migcore.markov import intervals
from migcore.markov._chain import power, project, transition_matrix
from migcore.markov._comparison import Comparison, compare, compare_models, compare_periods, compare_zonings
from migcore.markov._convergence import Convergence, convergence
from migcore.markov._equilibrium import equilibrium
from migcore.markov._inertia import fit_attractiveness, inertia
from migcore.markov._passage import first_passage
from migcore.markov._redistribution import feedback, kinematic
from migcore.markov._root import Converted, root

__all__ = [
    "Comparison",
    "Convergence",
    "Converted",
    "compare",
    "compare_models",
    "compare_periods",
    "compare_zonings",
    "convergence",
    "equilibrium",
    "feedback",
    "first_passage",
    "fit_attractiveness",
    "inertia",
    "intervals",
    "kinematic",
    "power",
    "project",
    "root",
    "transition_matrix",
]
