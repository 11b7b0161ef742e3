"""From a PyMC graph to a ``Problem``. No other package knows PyTensor's internals."""
