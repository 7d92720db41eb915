"""Constraints and nonsmooth costs, each a pointwise convex function of a linear map of the unknowns."""
