"""The control port, identities, and whatever else is true of Tor alone."""
