"""The figures and text of the reports of `validate` and `run`."""
