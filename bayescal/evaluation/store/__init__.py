"""The store, which keeps every run in SQLite and replays it."""
