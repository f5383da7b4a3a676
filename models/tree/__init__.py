"""Tree merging for sounds, images and movies (Bar-Joseph, 1999)."""
