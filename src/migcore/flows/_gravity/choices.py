"""The options of a gravity model. The command line lists them without loading the compiler."""

from typing import Literal

Decay = Literal["power", "exponential", "tanner"]
Constraint = Literal["doubly", "origin", "destination", "none"]
Grouping = Literal["global", "origin", "destination"]
Criterion = Literal["likelihood", "mean_cost"]
Errors = Literal["poisson", "robust", "origin", "destination", "both"]
