"""Drawing an operator's samples on several threads, of which each takes whole samples."""

import math
from functools import partial

from dnaspde.core.arguments import FLOAT_BYTES, Array
from dnaspde.core.operators.base import LinearOperator, in_batches
from dnaspde.core.parallel.threads import in_threads, thread_count

# A thread's share of a batch, in the nanoseconds of `LinearOperator.cost`. Both are empirical.
MIN_SHARE_COST = 5e5  # less is not worth handing over
USUAL_SHARE_COST = 4e7  # beside this, the time that threads wait for each other is small
MAX_SHARE_BYTES = 2**23  # of samples; more would leave the cache, and need fresh pages

MAX_THREADED_BYTES = 2**30  # for the normals and the samples of all threads together


def threaded_batch(operator: LinearOperator) -> int:
    """Return how many samples `draw_threaded` should get at once, to keep all threads busy."""
    threads = _threads_for(operator)
    if threads == 1:
        return operator.batch
    worthwhile = math.ceil(USUAL_SHARE_COST / (operator.cost * operator.batch))
    in_cache = int(MAX_SHARE_BYTES / (FLOAT_BYTES * operator.batch * operator.size))
    batches = min(worthwhile, in_cache, _batches_in_memory(operator) // threads)
    return threads * operator.batch * max(batches, 1)


def draw_threaded(operator: LinearOperator, seed: int, indices: range) -> list[Array]:
    """Return the rows of `operator.draw(seed, indices)` in consecutive parts."""
    threads = _threads_for(operator) if len(indices) > operator.batch else 1
    if threads == 1 or len(indices) * operator.cost < 2 * MIN_SHARE_COST:
        return [operator.draw(seed, indices)]
    return in_threads(partial(operator.draw, seed), list(in_batches(indices, operator.batch)))


def _threads_for(operator: LinearOperator) -> int:
    """As many as have room for a batch each. An FFT that leaves room for one shares itself out."""
    if not operator.is_thread_safe:
        return 1
    return max(1, min(thread_count(), _batches_in_memory(operator)))


def _batches_in_memory(operator: LinearOperator) -> int:
    entries = operator.batch * (operator.size + operator.noise_size)
    return int(MAX_THREADED_BYTES / (FLOAT_BYTES * entries))
