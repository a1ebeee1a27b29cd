"""The trust region, the overall model and its minimiser there. Both loops use them."""
