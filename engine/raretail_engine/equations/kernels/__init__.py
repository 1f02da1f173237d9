"""Trees as LLVM vector code, one particle to a lane."""
