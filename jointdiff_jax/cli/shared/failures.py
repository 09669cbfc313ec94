"""Which exceptions are the user's to act on, and how they are worded."""

import os

from jointdiff_jax.errors import InputError, is_out_of_memory, lack_of_space


def explain(error: Exception) -> str | None:
    """A short message for bad input, a file-system error or lack of memory; None for a bug."""
    if isinstance(error, InputError):
        return str(error)
    if cause := lack_of_space(error):
        return (
            f"{cause}. Free some space where the output goes, and in TMPDIR "
            f"({os.environ.get('TMPDIR', 'by default /tmp')}), or choose other folders."
        )
    if isinstance(error, OSError):
        cause = (error.strerror or str(error) or type(error).__name__).splitlines()[0]
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{cause}. Check the path, its permissions and the free disk space."
    if is_out_of_memory(error):
        return (
            "out of memory. Use fewer coils (--virtual-coils) or samples, a smaller training batch, "
            "or a machine with more memory."
        )
    return None
