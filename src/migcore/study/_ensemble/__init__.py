"""From a plan to the quantiles of many projections."""
