"""Observations, actions and rewards, which environments and stored agents share."""
