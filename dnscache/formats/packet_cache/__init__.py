"""The JSON packet-cache format."""
