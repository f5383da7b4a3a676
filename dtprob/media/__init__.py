"""Reading and writing of videos, images, sounds and their annotations."""
