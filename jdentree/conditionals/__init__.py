"""The kinds of conditional density tree: how each is fitted, and the pytrees that score them."""
