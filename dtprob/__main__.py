"""`python -m dtprob` is the command line."""

from dtprob.cli.main import main

main()
