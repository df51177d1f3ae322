"""Studies: each varies something, and returns a `Study` of what changed."""
