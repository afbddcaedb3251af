"""Power spectra and the skies drawn from them."""
