"""From rules to the bytes of a file."""
