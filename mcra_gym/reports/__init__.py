"""Finished reports: the paper's figures, controllers side by side, and speed."""
