"""The rules that ship with the package. Nothing here imports torch."""
