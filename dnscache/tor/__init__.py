"""The control port, identities, and how to recognise the habits of Tor's DNSPort."""
