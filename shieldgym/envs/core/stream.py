"""Random numbers inside compiled code: one SplitMix64 stream for each episode.

A stream is the `stream` field of a record. Its key comes from the environment's NumPy generator at
each reset, so an episode is the same alone and in a batch of any size.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from shieldgym.arrays import Array, Record
from shieldgym.jit import helper

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def new_key(generator: np.random.Generator) -> int:
    return int(generator.bit_generator.random_raw())


def noise_keys(keys: Sequence[int]) -> Array:
    """Return keys for the noise of episodes whose layouts are hidden.

    SplitMix64 can be run backwards, so noise from the layout's own stream would give it away.
    """
    digests = (hashlib.blake2b(key.to_bytes(8, "little"), digest_size=8).digest() for key in keys)
    return np.frombuffer(b"".join(digests), "<u8")


@helper
def uniform(owner: Record, low: float, high: float) -> float:
    owner.stream += _INCREMENT
    bits = owner.stream
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    bits ^= bits >> np.uint64(31)
    return low + (high - low) * (np.int64(bits >> np.uint64(11)) * 2.0**-53)
