"""Program MARK's input files."""
