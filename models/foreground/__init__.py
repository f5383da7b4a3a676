"""The model behind `detect`: each pixel of a frame shows the scene, a shadow on it, or a thing."""
