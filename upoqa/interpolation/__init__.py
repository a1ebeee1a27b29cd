"""The paper's loop, for exact values: each element has a quadratic that interpolates them."""
