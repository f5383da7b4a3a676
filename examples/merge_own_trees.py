"""Apply the tree merging of Bar-Joseph (1999) to trees of your own, which here are tunes.

`merge_trees` builds a new tree from the top down. Each new node copies the children of a given node that is
similar to it. A tune is a tree of sections, bars and notes, and obeys one rule: a bar's notes belong to its
chord. A merged tune is new, and still obeys that rule.

The script prints the new notes, and the tune that each was copied from. It then prints the share of notes
that belong to their chord, both for that merge and for one in which all nodes count as similar.
"""

import jax
import numpy as np

from dtprob.inference import merge_trees

SECTIONS = 4
BARS_PER_SECTION = 4
NOTES_PER_BAR = 3
BARS = SECTIONS * BARS_PER_SECTION
NOTES = BARS * NOTES_PER_BAR
# All pitches are in semitones. A major triad lies at these intervals above its root, or lowest note.
MAJOR_TRIAD = np.array([0, 4, 7])
# The triads on the tonic, the subdominant and the dominant, one in each row.
CHORDS = np.array([[0], [5], [7]]) + MAJOR_TRIAD

rng = np.random.default_rng(0)


def random_tune() -> list[np.ndarray]:
    """Return a tree's three levels: each section's tonic, the root of each bar's chord, and the notes."""
    tonics = rng.choice([0, 12], SECTIONS)
    chord_of_bar = rng.integers(len(CHORDS), size=BARS)
    chord_roots = tonics.repeat(BARS_PER_SECTION) + CHORDS[chord_of_bar, 0]
    place_in_chord = rng.integers(len(MAJOR_TRIAD), size=NOTES)
    above_tonic = CHORDS[chord_of_bar.repeat(NOTES_PER_BAR), place_in_chord]
    notes = tonics.repeat(BARS_PER_SECTION * NOTES_PER_BAR) + above_tonic
    return [tonics, chord_roots, notes]


def share_in_chord(levels: list) -> float:
    """Return the share of a tune's notes that belong to the chord of their bar."""
    _, chord_roots, notes = levels
    return np.isin(notes - np.repeat(chord_roots, NOTES_PER_BAR), MAJOR_TRIAD).mean()


tunes = [random_tune() for _ in range(3)]
key = jax.random.key(0)
# A threshold is the mean squared difference below which nodes are similar. Pitches are whole numbers, so at
# 0.5 only equal ones are similar. At 1000 all are.
merged = merge_trees(key, tunes, thresholds=0.5)
unconstrained = merge_trees(key, tunes, thresholds=1000.0)

new_notes, tune_of_note = merged.levels[-1], merged.sources[-1]
print("notes:", new_notes.astype(int))
print("from tune:", tune_of_note)
print(
    f"in their chord: {share_in_chord(merged.levels):.0%}, "
    f"but {share_in_chord(unconstrained.levels):.0%} if all are similar"
)
assert share_in_chord(merged.levels) == 1
assert share_in_chord(unconstrained.levels) < 1
# The new tune takes notes from several old ones, and equals none of them.
assert len(np.unique(tune_of_note)) > 1
assert not any(np.array_equal(new_notes, tune[-1]) for tune in tunes)
