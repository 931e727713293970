"""The kinds of model, behind one protocol, and what they are made of: bases, fits, validation and calibration."""
