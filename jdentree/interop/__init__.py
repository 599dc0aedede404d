"""Models as parts of other libraries. Each module needs the extra of its name."""
