"""The commands that this package adds to the `nlossim` program."""
