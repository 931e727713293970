"""Short names for values."""

import hashlib


def digest(value: object) -> str:
    """Sixteen hex digits for nested plain values. Run folders store these, so this must never change."""
    return hashlib.blake2b(repr(value).encode(), digest_size=8).hexdigest()
