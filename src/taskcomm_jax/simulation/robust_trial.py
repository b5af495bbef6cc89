"""The trial that decides, for each point, whether the robust design is used.

A precoder's objective is only a proxy for accuracy, and the model of an impairment only a mean. So
a robust design can lose, most of all when the receiver is not robust too. Before a point's draws,
both designs therefore send training samples over channels of their own, through the same faults to
the same receiver. The test set plays no part.
"""

from collections.abc import Iterator

import numpy as np

TRIAL_DRAWS = 128
# Beyond the draws of any sweep or training. The stride spreads them over a stack, which may be
# sorted, and is prime so that it seldom divides its length.
_FIRST, _STRIDE = 2**31 + 2**30, 7919
TRIAL_STOP = _FIRST + TRIAL_DRAWS * _STRIDE
# The robust design must lead by so many standard errors. A tie goes to the plain one.
_LEAST_LEAD = 1.5


def trial_blocks(size: int) -> Iterator[np.ndarray]:
    """The indices of the trial's draws, in blocks that are filled up with `TRIAL_STOP`."""
    for first in range(0, TRIAL_DRAWS, size):
        numbers = np.minimum(np.arange(first, first + size), TRIAL_DRAWS)
        yield (_FIRST + numbers * _STRIDE).astype(np.uint32)


def robust_leads(robust: np.ndarray, plain: np.ndarray) -> bool:
    """Whether to use the robust design, given the accuracies of both in each draw of the trial."""
    leads = robust - plain
    return bool(leads.mean() > _LEAST_LEAD * leads.std(ddof=1) / len(leads) ** 0.5)
