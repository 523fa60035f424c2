"""The models' costly layers, rewritten as matrix products because XLA's CPU convolutions are slow at these shapes.

Each computes the same function, from the same weights, as the plain form beside its call.
"""
