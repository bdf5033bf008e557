"""Steps that index kinds share. Each algorithm is written once, above the kernels."""
