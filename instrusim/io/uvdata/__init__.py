"""Visibilities in other programs' formats: UVH5 and UVFITS through pyuvdata, and Measurement Sets through casacore."""
