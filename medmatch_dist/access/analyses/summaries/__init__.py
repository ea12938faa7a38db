"""Descriptive tables of the patients, the physicians and their matches. They need no estimate."""
