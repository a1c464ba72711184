"""The pilot run, and the settings that follow from it."""
