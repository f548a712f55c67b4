"""From annual rates to the probabilities of a step."""
