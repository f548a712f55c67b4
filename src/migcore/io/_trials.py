"""Trying advice before it is given.

A refusal may end with an option to paste. The file is first read with that option, and with any that the next refusal
offers. The option stays in the message only if that ends in a table that accounts for all its numbers, or at another
obstacle that the options did not themselves make.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from migcore.errors import InputError
from migcore.io._faults import DeadEndError
from migcore.io._request import Offer, Options, Request

_MOST_TRIALS = 8


@contextmanager
def trying_advice(request: Request, read: Callable[[Request], object]) -> Iterator[None]:
    try:
        yield
    except InputError as fault:
        if request.is_trial:
            raise
        offer = _offer_in(fault, request)
        for written, each in request.offers.items():
            # Only the first of a table's faults is tried, since the others would stop its trial.
            if each is not offer or not _leads_on(offer, fault, request, read):
                _withdraw(fault, written, each.without_option)
        raise


def _offer_in(fault: InputError, request: Request) -> Offer | None:
    return next((offer for written, offer in request.offers.items() if fault.advice.endswith(written)), None)


def _leads_on(offer: Offer, fault: InputError, request: Request, read: Callable[[Request], object]) -> bool:
    options = request.options
    causes = [fault.cause]
    needed = set()
    for _ in range(_MOST_TRIALS):
        needed |= {offer.confirmed_by} - {""}
        options = Options.of(vars(options) | {offer.name: offer.value})
        trial = replace(request.afresh(), options=options, is_trial=True)
        try:
            read(trial)
        except InputError as further:
            following = _offer_in(further, trial)
            if further.cause in causes or isinstance(further, DeadEndError):
                return False
            if following is None:
                return not needed and type(further) is not type(fault)
            causes.append(further.cause)
            offer = following
        else:
            return not trial.discrepancies and needed <= trial.confirmed
    return False


def _withdraw(fault: InputError, written: str, plain: str) -> None:
    fault.advice = fault.advice.replace(written, plain)
    fault.args = (f"{fault.cause} {fault.advice}".strip(),)
    if hasattr(fault, "problems"):
        fault.problems = [problem.replace(written, plain) for problem in fault.problems]
