"""Controls: their costs, their bounds, and the projection that both amount to."""
