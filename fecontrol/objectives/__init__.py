"""Objectives, as UFL functionals."""
