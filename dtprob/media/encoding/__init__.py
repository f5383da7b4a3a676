"""Writing video, with as much of its source as the format can hold."""
