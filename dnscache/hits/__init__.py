"""Replies that are ready to send, and the two loops that send them. No policy is decided here."""
