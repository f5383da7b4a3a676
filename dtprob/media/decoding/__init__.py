"""A decoder for each kind of picture file, behind `opening`, and the description of what a file holds."""
