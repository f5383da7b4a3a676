"""Finding and removing the camera's own motion and changes of exposure, in NumPy and OpenCV."""
