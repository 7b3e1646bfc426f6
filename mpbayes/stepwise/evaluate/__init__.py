"""Evaluating the graph of one subset: in NumPy over many subsets, or compiled for one."""
