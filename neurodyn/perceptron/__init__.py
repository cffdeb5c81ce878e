"""Training perceptrons with saturating neurons, by Barbarosou and Maratos's active-set method."""

from ._fit import Fit, fit
from ._model import Perceptron

__all__ = ["Fit", "Perceptron", "fit"]
