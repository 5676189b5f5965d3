"""Speed and memory. Run `scripts/benchmark`; docs/performance.md gives the method."""
