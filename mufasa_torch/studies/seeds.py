"""Random streams that depend on one replicate's seed, and on nothing else in the study."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What a stream is used for. Stored results depend on these numbers."""

    START = 0
    NOISE = 1
    STEP = 2
    FILL = 3
    TEST = 4


def derive_seed(*keys: int) -> int:
    """Hash `keys` to a seed, so that neighbouring study seeds share no replicate."""
    return int(np.random.SeedSequence([len(keys), *keys]).generate_state(1)[0])


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    """The generator of one use, at one iteration or source."""
    return np.random.default_rng([seed, int(stream), index])
