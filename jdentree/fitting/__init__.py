"""From a table to a model: `fit`, `fit_conditional` and `refine`."""
