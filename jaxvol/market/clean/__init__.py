"""From one day's quotes as they were read to those that are fit to calibrate on."""
