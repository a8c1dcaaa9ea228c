"""The classes of fit that users hold."""
