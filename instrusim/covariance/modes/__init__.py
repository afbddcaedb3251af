"""The covariance in the space of the sky's modes: for surveys with more data than modes.

The whitened data are d = R s + n, where s are the sky's modes. If there are far more data than modes that they see,
a few combinations y = Qᵀd, with Q orthonormal, hold all that they say. Those have unit noise and the response G = QᵀR,
and the dense solver then works on them in place of d. Nothing is drawn at random, and since G is exact for any Q, a
combination that is left out costs a little precision but no bias.

Read in this order:

- `rings`: G on rings of one multipole, from which the signal covariance and the windows follow.
- `plane`: Q and G on the flat sky, from the Fourier modes of the dirty map that `probes` picks.
- `block`: these as a dense block, with nuisance templates.

`covariance.sphere` makes Q and G in spherical harmonics, for wide beams and fields.
"""
