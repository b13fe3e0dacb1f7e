"""The ways to reach one server. Nothing here decides whom to ask, or when to ask again."""
