"""Faster forms of the models' blocks: for CPUs, in C++ kernels, and for TPUs and GPUs.

XLA's own convolutions are slow at these shapes, so most become matrix products. Each form computes the same function,
from the same weights, as the plain block in the model's file. `forms` lists them and chooses among them.
"""
