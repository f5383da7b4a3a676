"""A decoder for each kind of picture file, and the description of what a file holds beside its frames.

The module `opening` chooses the decoder for a path.
"""
