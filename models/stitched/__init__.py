"""The stitched texture: the footage itself in a new order, spliced along seams in space and time."""
