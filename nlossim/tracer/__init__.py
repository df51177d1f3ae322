"""Path tracing with Mitsuba: ground truth for the flux and the transport matrix."""

from nlossim.tracer.api import (
    export_xml,
    render_view,
    trace_arrivals,
    trace_columns,
    trace_flux,
    trace_offset,
)
from nlossim.tracer.backend import describe_backend
from nlossim.tracer.results import Arrivals, ColumnBlock, TracedFlux

__all__ = [
    "Arrivals",
    "ColumnBlock",
    "TracedFlux",
    "describe_backend",
    "export_xml",
    "render_view",
    "trace_arrivals",
    "trace_columns",
    "trace_flux",
    "trace_offset",
]
