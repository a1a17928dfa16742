"""Cells, rules, verification and refinement. Nothing here imports torch."""
