"""What to solve next: decompositions, starts, moves and the pool of rules."""
