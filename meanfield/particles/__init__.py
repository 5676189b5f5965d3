"""The population as interacting cells."""
