"""Following a refusal's advice, as a user who pastes it would."""

import re


def pasted(error):
    """The option that the message ends with, or None."""
    found = re.search(r": ([a-z_]+=.*)$", str(error))
    return found and eval(f"dict({found[1]})")
