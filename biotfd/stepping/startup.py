"""The substeps that build a history from a single state."""

from functools import cache

# The start-up takes substeps of dt/2, dt/4, ... in reverse, and these are the orders they have, from dt/2 down.
# A substep h of order q errs by h^(q+1), which must stay below the run's own dt^k. The lists do that for steps down
# to about 1/100 of the solution's time scale, in stiff modes too; below that, orders 4 and 5 near round-off.
_ORDERS = {
    2: (2, 2, 2, 2, 2, 2, 2, 2),
    3: (3, 3, 2, 2, 2, 2, 2, 2),
    4: (4, 3, 3, 3, 3, 2, 2, 2, 2, 2, 2, 2),
    5: (5, 4, 4, 3, 3, 3, 2, 2, 2, 2, 2, 2, 2, 2),
}

#: Each as (end, length, order), in fractions of the step.
Substeps = list[tuple[float, float, int]]
EULER_STEP: Substeps = [(1.0, 1.0, 1)]


@cache
def start_up(order: int) -> list[Substeps]:
    """The substeps of each of the first order - 1 steps.

    Each length is kept until every second level makes a full history for twice that length. So all formulas
    are those of equal steps, and each length costs one factorisation of the flow block.
    """
    orders = (order, *_ORDERS[order])
    steps: list[Substeps] = [[] for _ in range(order - 1)]
    t = 0.0
    for halvings in range(len(orders) - 1, 0, -1):
        length = 2.0**-halvings
        next_order = orders[halvings - 1]
        while t < 2 * length * (next_order - 1):
            step = int(t)
            t += length
            steps[step].append((t - step, length, min(round(t / length), next_order)))
    return steps
