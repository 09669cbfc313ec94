"""The last stage of a run: from a method's state to the image of a full scan, and its verdict."""
