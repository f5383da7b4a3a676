"""Whole jobs, such as extending a clip. Each reads its input, fits a model and writes a result.

The commands only parse their flags and call these. The public tasks are `extend`, `detect`, `inpaint` and
`segment`, in the modules `extension`, `detection`, `inpainting` and `segmentation`. Before any long work, a
task checks its arguments, its outputs and the memory that it will need (see `budget`). It prints nothing,
and reports its progress through `frontend`.
"""
