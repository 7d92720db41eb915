"""Estimate the error of the objective, and refine mesh and steps until it is small."""
