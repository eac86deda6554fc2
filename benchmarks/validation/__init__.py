"""The papers' tables, and calibration and power on real data."""
