"""The population as a density: a finite-volume solver for its Fokker–Planck equation."""
