"""Files of named arrays, which may hold an image or a vector field."""
