"""Peaks of the smoothed image, the gate that makes their sum smooth, and their response."""
