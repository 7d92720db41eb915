"""The thin layer over DOLFINx: parts of a mesh, data, time steps, compilation and assembly."""
