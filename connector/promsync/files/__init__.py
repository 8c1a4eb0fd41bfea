"""Files as people really save them, and the file source and sink."""
