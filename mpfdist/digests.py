"""A digest is a short, stable hash of a plain value."""

import hashlib


def digest(value: object) -> str:
    """Return sixteen hex digits for nested plain values. Run folders store these, so they must never change."""
    return hashlib.blake2b(repr(value).encode(), digest_size=8).hexdigest()
