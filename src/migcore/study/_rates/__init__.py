"""From counts to annual rates by age at the event, and from those to the probabilities of a step."""
