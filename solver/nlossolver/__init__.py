"""The inverse problem."""
