"""What kernels are put together from: vector code as LLVM IR, and small helpers."""
