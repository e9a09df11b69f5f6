"""Connections, transactions and statements, the same on Postgres and on SQLite."""
