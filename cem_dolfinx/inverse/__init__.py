"""Fitting any model to data, with its uncertainty. See docs/studies.md."""

from cem_dolfinx.inverse.fit import Fit, best_fit, cross_validate
from cem_dolfinx.inverse.forms import FormModel
from cem_dolfinx.inverse.posterior import Posterior
from cem_dolfinx.inverse.prior import Prior

__all__ = ["Fit", "FormModel", "Posterior", "Prior", "best_fit", "cross_validate"]
