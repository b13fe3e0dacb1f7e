"""The LevelDB store: its folder, its states, the order of eviction, and rewriting."""
