"""Text that people write and read: files, durations and sizes, and hidden passwords."""
