"""Speed, memory and quality. Run `python -m benchmarks [NAME...]` with nothing else running."""
