"""The files that a run writes: results, checkpoints and exports."""
