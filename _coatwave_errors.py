"""The one class that all five packages share, although they may not import each other."""


class InputError(ValueError):
    """A mistake in what the user gave. Its message names the file, the place and the remedy.

    Any other `ValueError`, such as NumPy's, is a fault of ours.
    """
