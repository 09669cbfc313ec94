"""Table 2 of Erlacher and Zach (2023): its fastMRI knee files, patterns and presets, and its figures."""

from ml_collections import ConfigDict


def _files(stems: str) -> tuple[str, ...]:
    return tuple(f"{stem}.h5" for stem in stems.split())


# From the paper's appendix; all are in fastMRI's multicoil_val.
TEST_FILES = {
    "PD": _files("""
        file1002187 file1001893 file1001298 file1000976 file1000625 file1002546 file1001221 file1000477
        file1001585 file1001077 file1000635 file1001184 file1001163 file1001064 file1000660
    """),
    "PDFS": _files("""
        file1000593 file1002451 file1001440 file1000591 file1001851 file1001338 file1002159 file1000990
        file1000538 file1002214 file1000858 file1001834 file1000273 file1000818 file1002067
    """),
}
VALIDATION_FILES = {
    "PD": _files("""
        file1000759 file1001759 file1002570
    """),
    "PDFS": _files("""
        file1001365 file1001191 file1000280
    """),
}

# The row of Table 1 for each pattern; the contrast completes the preset's name.
PRESET_ROWS = {
    "cartesian4": "cartesian",
    "swapped4": "swapped",
    "gaussian4": "gaussian",
    "spokes45": "radial",
}

PUBLISHED_METHODS = ("ZF", "TV", "VN", "ours")
PUBLISHED_PSNR = {
    "PD": {
        "cartesian4": (26.67, 31.35, 36.85, 32.11),
        "swapped4": (30.37, 32.43, 23.89, 34.34),
        "gaussian4": (30.24, 30.91, 22.36, 31.01),
        "spokes45": (27.93, 30.66, 19.97, 32.18),
    },
    "PDFS": {
        "cartesian4": (27.97, 31.18, 33.72, 32.04),
        "swapped4": (28.65, 30.88, 29.68, 32.88),
        "gaussian4": (27.68, 30.90, 27.35, 31.55),
        "spokes45": (26.70, 30.70, 25.55, 31.78),
    },
}


def get_config() -> ConfigDict:
    return ConfigDict(
        {
            "test_files": TEST_FILES,
            "validation_files": VALIDATION_FILES,
            "preset_rows": PRESET_ROWS,
            "central_slices": 1,  # the paper takes one central slice of each file, and does not say which
            "published_methods": PUBLISHED_METHODS,
            "published_psnr": PUBLISHED_PSNR,
        }
    )
