"""Working through the leading axes of a batch."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.checks import Index
from migcore._system.threads import parallel_map, row_blocks

Result = TypeVar("Result")

_THREADED_CELLS = 10_000  # A smaller problem is mostly Python, and threads would only queue for the GIL.


def member_index(batch_shape: Index, item: Index) -> Index:
    """Where an array with these batch axes has a member. It may lack the first axes, and share those of length 1."""
    own = item[len(item) - len(batch_shape) :]
    return tuple(i if size > 1 else 0 for i, size in zip(own, batch_shape, strict=True))


def member(values: Any, item: Index, core: int) -> Any:
    """One member of an array or dataset with `core` axes after its batch axes, some of which may be shared."""
    index = member_index(values.shape[: values.ndim - core], item)
    return values[index] if index else values


def for_each(
    work: Callable[[Index], Result], batch: tuple[int, ...], rows: int, cells: int, has_memory: bool = True
) -> list[Result]:
    """Do `work` on each member of a batch.

    Members are shared among the threads if the caller `has_memory` for several at once, unless a member is too small to
    be worth it, or so large that it uses the threads itself.
    """
    if not batch:
        return [work(())]
    threaded = has_memory and cells >= _THREADED_CELLS and len(row_blocks(rows, cells)) == 1
    return parallel_map(work, list(np.ndindex(batch)), threaded)


def stack(values: Sequence[ArrayLike], batch: tuple[int, ...]) -> NDArray[Any]:
    """The members' results as one array that leads with the batch axes."""
    array = np.array(values)
    return array.reshape(batch + array.shape[1:])
