"""Files that mark places in a clip: masks, labels and landmarks."""
