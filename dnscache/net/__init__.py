"""Addresses, networks, endpoints and datagrams. There is no DNS policy here."""
