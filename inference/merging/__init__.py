"""New trees from the nodes of old ones (Bar-Joseph, 1999)."""
