"""A package, so that its cluster closes as soon as these tests end."""
