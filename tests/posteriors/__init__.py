"""Models with seeded data and exact answers, and how draws from them are scored."""
