"""Code that the families of models in the neighbouring folders share. It imports none of them."""
