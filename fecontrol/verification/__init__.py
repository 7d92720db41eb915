"""Error norms, convergence studies and Taylor tests."""
