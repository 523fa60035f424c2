import jax
import numpy as np

from benchmarks.arithmetic import count_flops, count_traffic

X, KERNEL = np.ones((2, 3, 10), "f"), np.ones((5, 3, 4), "f")


def test_a_convolution_counts_each_product_once():
    assert count_flops(lambda x, w: jax.lax.conv(x, w, (1,), "VALID"), X, KERNEL) == 2 * (2 * 5 * 7) * (3 * 4)
    assert count_traffic(lambda x, w: jax.lax.conv(x, w, (1,), "VALID"), X, KERNEL) == 4 * (60 + 60 + 70)


def test_a_gradient_costs_what_the_convolution_does_despite_its_padding():
    gradient = jax.grad(lambda x, w: jax.lax.conv(x, w, (2,), "VALID").sum())
    assert count_flops(gradient, X, KERNEL) == 2 * (2 * 5 * 4) * (3 * 4)
