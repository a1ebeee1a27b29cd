"""For `vector=True`: one call gives every element's value, so all elements share their points."""
