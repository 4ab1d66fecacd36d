"""Text to expression graphs, their derivatives, and programs for the kernels."""
