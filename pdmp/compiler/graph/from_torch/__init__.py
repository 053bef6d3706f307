"""From a torch function to a graph. Nothing else in the compiler imports torch.

`function` is the way in. `tracer` sees each operator, `lowering` writes it in the IR, and `steps` notes where
its result can jump.
"""
