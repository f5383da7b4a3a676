"""The camera's own motion and exposure: finding them, and taking them out. On the host, with OpenCV."""
