"""Estimates of the backlog, the load and γ, from what a base station sees."""
