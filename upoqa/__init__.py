"""UPOQA: derivative-free trust-region minimisation of partially separable functions."""

from upoqa.api import minimize
from upoqa.known import Model
from upoqa.request import Measurement, Request
from upoqa.solver import Solver

__all__ = ["Measurement", "Model", "Request", "Solver", "minimize"]
