"""One model of several data sets."""
