"""Text -> checked expression tree -> vector kernels."""
