"""Learn the steps of `fast`, and a prior inside them, by differentiating through runs on simulated scans."""
