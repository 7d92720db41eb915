"""One problem over the values of one of its entries."""
