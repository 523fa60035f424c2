"""Other forms of the models' costly layers: for CPUs, and in `accelerators` for TPUs and GPUs.

XLA's own convolutions are slow at these shapes, so most become matrix products. Each form computes the same function,
from the same weights, as the plain one beside its call.
"""

from eegjax.models.fast import accelerators, images

# For each form, the function of maps and a convolution that returns `conv(x)`.
CONVOLVE = {"plain": lambda x, conv: conv(x), "cpu": images.convolve, "accelerator": accelerators.convolve}
