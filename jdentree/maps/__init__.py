"""The bijections that take a column to the unit interval: its scale, its views and its trend.

A bijection is a rising map of one number, as a pytree whose constants broadcast against it. `forward(x)`
gives the image of `x` and the log of the slope there, and `inverse(y)` gives the number whose image is `y`.
"""
