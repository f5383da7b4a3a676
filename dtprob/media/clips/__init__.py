"""From decoded frames to the clips and still images that users get."""
