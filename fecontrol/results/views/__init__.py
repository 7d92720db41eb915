"""What the picture and the report show, as arrays of bounded size that every rank has."""
