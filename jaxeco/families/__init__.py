"""One file a family: its parts, its kernel, its simulator and its constructor."""
