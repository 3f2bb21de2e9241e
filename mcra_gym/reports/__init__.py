"""Finished reports: the paper's figures, time series, controllers side by side, and speed."""
