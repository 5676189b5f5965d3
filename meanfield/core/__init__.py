"""What every layer uses: refusals, time, the names of array shapes, and versions."""
