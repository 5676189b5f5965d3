"""The grid on which a density lives, and sums and samples over it."""
