"""What the published algorithms leave out, and awkward data needs."""
