"""Measures that take each zone by itself (Rees 1979, sections 2.4-2.7), and changes of age groups.

Arrays are (..., age, zone), or (age) for one zone. Rates are annual and per person. `age_width` is a number, or a
width for each group, as in ``[1, 4, 5, 5]``.
"""

from migcore.cohorts.measures._groups import split_ages, to_cohorts, to_period_ages
from migcore.cohorts.measures._mortality import SingleLifeTable, life_table, mortality_factor, standardised_mortality
from migcore.cohorts.measures._rates import (
    age_shares,
    crude_rate,
    general_fertility,
    gross_rate,
    mean_age,
    net_rate,
    net_reproduction,
    total_fertility,
)
from migcore.cohorts.measures._shrinkage import shrink_rates

__all__ = [
    "SingleLifeTable",
    "age_shares",
    "crude_rate",
    "general_fertility",
    "gross_rate",
    "life_table",
    "mean_age",
    "mortality_factor",
    "net_rate",
    "net_reproduction",
    "shrink_rates",
    "split_ages",
    "standardised_mortality",
    "to_cohorts",
    "to_period_ages",
    "total_fertility",
]
