"""What the families share. Nothing here imports a family."""
