"""Saved fits: the file, its keys, its checks and its migrations."""
