"""Merge trees of your own: tunes, as sections of bars of notes. New ones keep the rule of the old."""

import jax
import numpy as np

from dtprob.inference import merge_trees

rng = np.random.default_rng(0)
TRIADS = np.array([[0, 4, 7], [5, 9, 12], [7, 11, 14]])


def tune() -> list[np.ndarray]:
    """4 sections of 4 bars of 3 notes. The planted rule: a bar's notes come from its own chord."""
    keys, chords = rng.choice([0, 12], 4), rng.integers(3, size=16)
    roots = keys.repeat(4) + TRIADS[chords, 0]
    notes = keys.repeat(12) + TRIADS[chords.repeat(3), rng.integers(3, size=48)]
    return [keys, roots, notes]


def in_chord(levels: list) -> float:
    return np.isin(levels[2] - np.repeat(levels[1], 3), [0, 4, 7]).mean()


tunes, key = [tune() for _ in range(3)], jax.random.key(0)
merged = merge_trees(key, tunes, thresholds=0.5)
careless = merge_trees(key, tunes, thresholds=1000.0)

print("notes:", merged.levels[2].astype(int))
print("from tune:", merged.sources[2])
print(
    f"in their chord: {in_chord(merged.levels):.0%}, but {in_chord(careless.levels):.0%} if all are similar"
)
assert in_chord(merged.levels) == 1 > in_chord(careless.levels)
assert len(np.unique(merged.sources[2])) > 1
assert not any(np.array_equal(merged.levels[2], old[2]) for old in tunes)
