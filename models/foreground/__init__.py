"""The background subtraction model behind `detect`.

Each pixel of a frame has one of three labels: the "scene" (the background), a shadow on the scene, or a
"thing" (a foreground object). `scene` fits the background, `likelihood` scores a pixel under each label,
`labelling` infers the labels of a frame, and `watching` processes a clip. `detector` is the entry point.
"""
