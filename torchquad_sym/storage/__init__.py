"""The store of searches, and `load`, which opens a store or a file of rules."""
