"""Fast layers for any network, without editing it.

The forward pass is traced, and `interpreter` runs it again, operation by operation. Convolutions and pools get faster
forms, which keep their maps in an order of their own. `layouts` lets the operations between them work in that order.
"""
