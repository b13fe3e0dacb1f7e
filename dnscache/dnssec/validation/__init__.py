"""The chain of trust and the proofs."""
