"""`python -m nlossim` is the `nlossim` program."""

from nlossim.cli import main

if __name__ == "__main__":
    main(prog_name="nlossim")
