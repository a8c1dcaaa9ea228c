"""Several fits of one data set, ranked and averaged."""
