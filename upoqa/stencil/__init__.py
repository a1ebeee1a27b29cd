"""The loop for a few large elements. It renews gradients whole, and learns Hessians from secants."""
