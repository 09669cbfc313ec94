"""Other methods, at their best: BART, ESPIRiT and GRAPPA."""
