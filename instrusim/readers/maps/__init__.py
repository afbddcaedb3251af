"""Reading skies from FITS files."""
