"""`sample`: warm-up, chains, results and checkpoints."""
