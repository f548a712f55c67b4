"""Stillwell's (1980) three stages on the regions of Great Britain: totals, then flows, then accounts.

The counts are the demo's, for 1970. They are taken as one year's migrants, with the year's starting population.
"""

import pandas as pd

import migcore
from migcore.flows import totals


def table(name):
    return pd.read_csv(migcore.study.demo_folder() / f"{name}.csv")


population, births, deaths = (table(name).groupby("zone")[name].sum() for name in ("population", "births", "deaths"))
flows = table("flows").pivot_table("flow", "origin", "destination", "sum", fill_value=0)
miles = table("costs").pivot(index="origin", columns="destination", values="cost").fillna(0)
base = migcore.accounts.build(population, flows, births, deaths)
print(base)

# 1. Totals. Suppose that mobility rises by 2%, and that jobs grow as the population did but for 3% more in the North.
jobs = base.end_population * (1 + 0.03 * (population.index == "N"))
in_rates, out_rates = flows.sum(axis=0) / population, flows.sum(axis=1) / population
next_in_rates = totals.employment_shift(in_rates, population, jobs, growth=1.02)
into = next_in_rates * base.end_population
out = totals.scale_to(totals.Line.fit(out_rates, in_rates).predict(next_in_rates) * base.end_population, into)

# 2. Distribution.
forecast = migcore.flows.distribute(flows, out, into, method="blend", cost=miles)

# 3. Accounts, with the rates of birth, death and infant migration carried forward.
following = base.project(forecast)
print(following)
change = following.change()
print(pd.DataFrame({name: getattr(change, name) for name in ("natural_increase", "net_migration", "group")}).round())
