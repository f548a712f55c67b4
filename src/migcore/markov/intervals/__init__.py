"""How counts over one year and over five, and counts of moves and of people, relate (Rees 1976)."""

from migcore.markov.intervals._convert import convert
from migcore.markov.intervals._events import EventModel, MoveCounts
from migcore.markov.intervals._rates import Rates, from_rates, to_rates
from migcore.markov.intervals._returns import Gap, MoverStayer, fit_mover_stayer, flow_ratios, gap, return_migrants
from migcore.markov.intervals._shares import Residence, from_residence, migrant_share

__all__ = [
    "EventModel",
    "Gap",
    "MoveCounts",
    "MoverStayer",
    "Rates",
    "Residence",
    "convert",
    "fit_mover_stayer",
    "flow_ratios",
    "from_rates",
    "from_residence",
    "gap",
    "migrant_share",
    "return_migrants",
    "to_rates",
]
