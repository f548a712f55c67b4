"""Timing calls by turns, so that a busy spell slows them all."""

import time

import numpy as np


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def settle(work):
    """OpenBLAS's threads spin for about 0.1 s after a call, which would take a core from whatever came next."""
    start = time.perf_counter()
    while time.perf_counter() - start < 0.15:
        work()


def medians(*calls, rounds):
    """The calls take turns, after one round to warm up."""
    seconds = [[timed(call) for call in calls] for _ in range(rounds + 1)]
    return np.median(seconds[1:], axis=0)
