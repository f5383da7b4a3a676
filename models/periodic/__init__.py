"""The periodic texture, for motion that repeats: section 4.1 of Campbell et al. (2002)."""
