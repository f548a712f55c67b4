"""The one check of plausibility: what human populations are like, and whether a study's rates and result are too.

What is impossible is refused. What is only doubtful becomes a warning that names the zones and the years.
"""

from migcore.study._plausibility._people import question_base, question_result
from migcore.study._plausibility._rates import question_rates, refuse_impossible

__all__ = ["question_base", "question_rates", "question_result", "refuse_impossible"]
