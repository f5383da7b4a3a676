"""Reading and writing sound files, and the sound tracks of a video."""
