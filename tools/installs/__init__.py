"""Installs sparkgres in each way that a user can, and runs the main job on it."""
