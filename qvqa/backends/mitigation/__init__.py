"""Removes a device's bias: readout errors by calibration, gate errors by extrapolation."""
