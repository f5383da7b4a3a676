"""The model families: parameters, NumPyro programs, fitting and sampling."""
