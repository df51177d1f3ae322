"""Validation of the analytic model against the tracer, studies and reports."""
