"""The background subtraction model behind `detect`.

Each pixel of a frame has one of three labels: the background, a shadow on the background, or a foreground
object. `fit_background` fits the background, `log_odds` scores a pixel under each label, `label` infers the
labels of a frame, and `Segmenter` segments a clip. The entry point is `fit_detector`, which fits a
`Detector`.
"""
