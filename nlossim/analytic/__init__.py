"""The closed-form three-bounce model, with Lambertian walls and black blockers."""

from nlossim.analytic.operators import TransportOperator, operator
from nlossim.analytic.scope import omissions
from nlossim.analytic.shadows import first_bounce, shadow, swept
from nlossim.analytic.transport import MODELS, columns, flux

__all__ = [
    "MODELS",
    "TransportOperator",
    "columns",
    "first_bounce",
    "flux",
    "omissions",
    "operator",
    "shadow",
    "swept",
]
