"""What can be wrong with a torch model, and how to say so."""
