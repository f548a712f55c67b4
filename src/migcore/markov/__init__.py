"""Migration as a Markov chain between zones."""

from migcore.markov._chain import power, project, transition_matrix
from migcore.markov._equilibrium import equilibrium

__all__ = ["equilibrium", "power", "project", "transition_matrix"]
