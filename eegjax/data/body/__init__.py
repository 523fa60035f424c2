"""Signals of the body, such as the pulse and skin conductance, and their features.

`sensors` describes a channel. `heart`, `skin`, `breathing` and `muscles` turn its samples into features over time, with
the helpers of `moving`, and `measures` lists those. `body_features` puts them on the trials' clock, as channels.
"""
