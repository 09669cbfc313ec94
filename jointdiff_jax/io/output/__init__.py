"""The result file, its exports and previews, and where they go."""
