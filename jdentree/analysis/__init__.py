"""Answers about whole tables, which fit several models or need none."""
