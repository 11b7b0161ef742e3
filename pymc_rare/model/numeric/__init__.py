"""Run a one-particle PyTensor graph on a whole population with NumPy, without compiling it."""
