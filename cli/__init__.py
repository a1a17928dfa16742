"""The torchquad-sym command."""
