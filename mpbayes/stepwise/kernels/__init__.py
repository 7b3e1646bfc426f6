"""Compiled code: Numba kernels, their cache, and the PyTensor Ops made of them."""
