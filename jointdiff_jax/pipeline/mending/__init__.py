"""Finding and undoing the flaws of a scan: spikes, lines that disagree, and the ghost of EPI."""
