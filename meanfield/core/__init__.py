"""What every layer uses: refusals, time, array forms, and the machine."""
