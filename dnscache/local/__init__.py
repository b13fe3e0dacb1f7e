"""What is answered without asking anyone: hosts, block lists, zones, and the names that stay here."""
