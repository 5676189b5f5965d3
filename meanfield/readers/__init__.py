"""Reading what users bring: models, recordings, wirings and starts."""
