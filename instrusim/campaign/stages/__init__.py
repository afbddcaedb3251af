"""The stages of a job. They take parts of a campaign as their inputs, and write no files.

`survey` has those of one survey, from its keys to its pixelized visibilities, and `stored` gets the same from files.
`fit` and `imaging` turn visibilities into band powers and maps. `cache` keeps what does not depend on the seed.
"""
