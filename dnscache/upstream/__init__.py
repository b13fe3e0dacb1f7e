"""Whom to ask, and when to ask again: health, routes, resends and second opinions."""
