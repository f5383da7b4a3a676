"""The appearance texture, for an object with landmarks: section 4.2 of Campbell et al. (2002)."""
