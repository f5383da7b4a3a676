"""The command line. A command parses its flags, calls a task of `dtprob.tasks`, and prints.

A command is a function whose annotated parameters are its flags, and whose docstring is its help text.
`--help` has to be quick, so JAX and the other heavy libraries are imported only inside the commands.
"""
