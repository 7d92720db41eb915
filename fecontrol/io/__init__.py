"""Files in and out: case files, formulas, meshes, measured data, results and plots."""
