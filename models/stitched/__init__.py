"""The stitched texture: streams of the footage itself, joined along cuts in space and time."""
