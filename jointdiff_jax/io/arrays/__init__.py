"""From a whole array to a scan: its layout, axes, domain and padding."""
