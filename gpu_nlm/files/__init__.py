"""Takes files, stores and clips through the filter: one of them, or many side by side."""
