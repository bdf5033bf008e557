"""The failures that annforge reports on purpose."""


class InputError(ValueError):
    """Bad usage or bad input. The message names the cause and the remedy."""


class DamagedIndexError(InputError):
    """A stored index has lost a file, or one fails its checksum."""
