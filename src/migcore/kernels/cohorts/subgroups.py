"""Changes of subgroup, such as naturalisation. They are the one event of a step that ties the classes together.

They come after the moves between zones, so every rate of a step is that of the subgroup in which a person starts it.
The step's immigrants and net migrants do not change.
"""

from migcore.kernels.cohorts.advance import FIRST_BIRTH, FIRST_STEP, STOP_BIRTH
from migcore.kernels.cohorts.events import add_net_migrants
from migcore.kernels.cohorts.steps import TRANSITIONS_IN, TRANSITIONS_OUT, Block, Rates, Workspace
from migcore.kernels.cohorts.vectors import add, add_product, copy, fill, index_of, record
from migcore.kernels.options import Integers, Reals, inline_kernel, kernel


@kernel
def change_subgroups(
    block: Block, rates: Rates, generation: Integers, first_sex: int, stop_sex: int, workspace: Workspace
) -> None:
    """End the one step of a `generation` whose classes have all been through `advance`. Each sex can have a thread."""
    _, classes, ages, zones = block.ends.shape
    subgroups = rates.transitions.shape[2]
    sexes = classes // subgroups
    step = generation[FIRST_STEP]
    residents = workspace.residents[first_sex * subgroups :]
    changing = workspace.scratch[first_sex, 0]
    for sex in range(first_sex, min(stop_sex, sexes)):
        for age in range(max(step + 1 - generation[STOP_BIRTH], 0), min(step + 1 - generation[FIRST_BIRTH], ages)):
            matrix = rates.transitions[min(sex, len(rates.transitions) - 1), min(age, rates.transitions.shape[1] - 1)]
            for old in range(subgroups):
                end = block.ends[step, old * sexes + sex, age]
                immigrants = block.immigrants[old * sexes + sex, age]
                for z in range(zones):
                    residents[old, z] = max(end[z] - immigrants[z], end.dtype.type(0))
                copy(immigrants, end)

            for own in range(subgroups):
                cell = step, own * sexes + sex, age
                accounts = block.ledger[index_of(block.ledger.shape, cell)]
                fill(changing, 0.0)
                for old in range(subgroups):
                    if old != own:
                        _add_share(residents[old, :zones], matrix[old, own], changing)
                record(accounts, TRANSITIONS_IN, changing)
                add(changing, block.ends[cell])

                # Those who leave are those who do not stay.
                fill(changing, 0.0)
                _add_share(residents[own, :zones], matrix[own, own], changing)
                add(changing, block.ends[cell])
                for z in range(zones):
                    changing[z] = residents[own, z] - changing[z]
                record(accounts, TRANSITIONS_OUT, changing)
                add_net_migrants(block, cell, changing)


@inline_kernel
def _add_share(people: Reals, probabilities: Reals, out: Reals) -> None:
    """There is one of the `probabilities` for each zone, or one for them all."""
    if probabilities.size == people.size:
        add_product(people, probabilities, out)
    elif probabilities[0] > 0:
        probability = probabilities[0]
        for z in range(people.size):
            out[z] += probability * people[z]
