"""Checks of a set-up, one small function each, and the account of what a client would get."""
