"""The database, which is the truth, and the Redis cache of models in front of it."""
