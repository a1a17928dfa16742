"""Reading and writing rules. Nothing here imports torch."""
