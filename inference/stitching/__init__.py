"""The algorithms that splice a clip to itself: which frames to jump between, and how to hide each jump."""
