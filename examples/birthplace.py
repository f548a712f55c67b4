"""Where people live their lives, if those who have left are drawn home. The subgroup is the region of birth."""

import numpy as np

import migcore
from migcore import study

DRAW_HOME = 4  # How many times as likely a migrant is to choose the region of birth as others are. It is made up.
britain = study.stepper(study.demo_folder(), scenario={})
regions, ages = britain.zones, britain.ages
survival, moves = britain.survival[:1], np.array(britain.migration[:1])  # Women's, by cohort.
steps = len(ages) + 8  # Until the last of them has died.


def years_by_birthplace(migration):
    """(birthplace, residence): the years that a girl lives in each region, from a cohort born in each."""
    born = np.zeros((len(regions), 1, len(ages), len(regions)))
    born[:, 0, 0] = np.diag(survival[0, 0]) @ moves[0, 0]
    path = migcore.project(born, survival=survival, fertility=0, migration=migration, steps=steps, age_width=5)
    return 5 * path.population_by_subgroup.sum(axis=(0, 2, 3)), path.population_by_subgroup


# A life table has everybody in a region move alike, wherever they were born.
plain, people = years_by_birthplace(moves)

# Now those who are away are drawn home. All flows between two regions must stay as they were counted, so for each age
# the rates are scaled until the birthplaces together, in the numbers that a region has of each, give those flows again.
elsewhere = 1 - np.eye(len(regions))
draw = 1 + (DRAW_HOME - 1) * np.eye(len(regions))[:, None, None, None, :]  # (birthplace, sex, age, origin, destination)
births = britain.population[0, 0, :, None, None, None]
drawn_home = moves
for _ in range(20):
    present = np.roll(people.sum(axis=0), 1, axis=2) * births + 1e-9  # By age at the end of the step.
    mix = (present / present.sum(axis=0))[..., None]
    leaving = moves * elsewhere * draw / (mix * draw).sum(axis=0)
    drawn_home = leaving + np.eye(len(regions)) * (1 - leaving.sum(axis=-1, keepdims=True))
    with_return, people = years_by_birthplace(drawn_home)

print("| Born in | Years of life | At home, by the life table | At home, if drawn back |\n|---|---|---|---|")
for k, region in enumerate(regions):
    shares = (100 * years[k, k] / years[k].sum() for years in (plain, with_return))
    print(f"| {region} | {plain[k].sum():.1f} |", " | ".join(f"{share:.0f}%" for share in shares), "|")
