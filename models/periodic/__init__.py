"""The periodic texture of Campbell et al. (2002), section 4.1."""
