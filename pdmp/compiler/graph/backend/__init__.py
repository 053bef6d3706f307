"""From the IR to machine code: loop fusion, memory planning and LLVM."""
