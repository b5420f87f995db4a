"""Random streams that depend on the seed and on a name, never on the order of the work."""

from hashlib import sha256

import numpy as np

from bayes_agglo.errors import InputError

DEFAULT_SEED = 1


def stream(seed: int, *labels: object) -> np.random.Generator:
    """The generator that belongs to this seed and these labels."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    digest = sha256("\0".join(map(str, labels)).encode()).digest()
    return np.random.default_rng([int(seed), int.from_bytes(digest[:8], "big")])
