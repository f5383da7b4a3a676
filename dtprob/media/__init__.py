"""Reading and writing of clips."""
