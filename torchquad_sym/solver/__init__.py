"""The moment equations in torch, and the batched loop that solves them."""
