"""The log of upstream queries and responses, as JSON lines."""
