"""State equations, as UFL forms."""
