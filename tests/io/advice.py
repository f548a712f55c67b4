"""Following a refusal's advice, as a user who pastes it would."""

import re


def pasted(error):
    """The option that the message ends with."""
    return eval(f"dict({re.search(r': ([a-z_]+=.*)$', str(error))[1]})")
