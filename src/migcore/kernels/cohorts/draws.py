"""Drawing each migrant's destination, for a step in whole people."""

from migcore.kernels.options import Floats, Integers, ordered_kernel


@ordered_kernel
def draw_entries(weights: Floats, starts: Integers, counts: Integers, uniforms: Floats, out: Integers) -> None:
    """Fill `out` with so many `counts` of positions from each row of `weights`, in proportion to those.

    The rows begin at `starts`, and are overwritten with their running sums. Each draw inverts that sum at one of the
    `uniforms`, which are from 0 to just under 1.
    """
    drawn = 0
    for row in range(counts.size):
        running = weights[starts[row] : starts[row + 1]]
        for k in range(1, running.size):
            running[k] += running[k - 1]
        for _ in range(counts[row]):
            point = uniforms[drawn] * running[-1]
            # A binary search for the first sum above the point. It has no branch, since none could be predicted.
            first = 0
            candidates = running.size
            while candidates > 1:
                half = candidates // 2
                first += half * (running[first + half - 1] <= point)
                candidates -= half
            out[drawn] = starts[row] + first
            drawn += 1
