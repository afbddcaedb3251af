"""Covariances and traces that are made in pieces, against whole matrices."""

import numpy as np
import pytest
from scipy import sparse

from instrusim.covariance.dense.fisher import exact_fisher
from instrusim.covariance.modes import rings
from instrusim.covariance.modes.rings import Annulus, Component, RingResponse

SPECTRA, ELEMENTS, RINGS = ("TT", "EE", "BB", "TE", "TB", "EB"), 37, 6


def response_and_matrices(precision):
    """A response whose spans overlap in part, and ∂S/∂D as whole matrices, (spectra, rings, elements, elements)."""
    random = np.random.default_rng(1)
    spans = [{"T": (0, 20), "E": (11, 37), "B": (3, 30)}, {"T": (19, 33), "E": (2, 9)}]
    whole, annuli = {mode: np.zeros((RINGS, 4, ELEMENTS)) for mode in "TEB"}, []
    for own, of_modes in zip((slice(0, 3), slice(3, 6)), spans, strict=True):
        components = {}
        for mode, (start, stop) in of_modes.items():
            whole[mode][own, :, start:stop] = values = random.normal(size=(3, 4, stop - start)).astype(precision)
            components[mode] = Component(slice(start, stop), values)
        annuli.append(Annulus(own, components))
    halves = np.array([np.einsum("rmi,rmj->rij", whole[a], whole[b]) / (1 + (a == b)) for a, b in SPECTRA])
    response = RingResponse(annuli, sparse.eye_array(RINGS, format="csr"), ELEMENTS, precision, SPECTRA)
    return response, halves + halves.swapaxes(-1, -2)


@pytest.mark.parametrize(("precision", "tolerance"), [(float, 1e-11), (np.float32, 1e-3)])
def test_covariances_and_traces_are_those_of_the_whole_matrices(monkeypatch, precision, tolerance):
    monkeypatch.setattr(rings, "_SIDE", 8)
    response, derivatives = response_and_matrices(precision)
    random = np.random.default_rng(2)
    power, found = random.normal(size=(len(SPECTRA), RINGS)), np.zeros((ELEMENTS, ELEMENTS))
    response.covariance(power).add_to(found, ELEMENTS)
    np.testing.assert_allclose(found, np.tensordot(power, derivatives, 2), atol=tolerance)

    matrices = random.normal(size=(2, ELEMENTS, ELEMENTS))
    matrices += matrices.swapaxes(1, 2)
    traces = response.traces(response.pack(iter(matrices), 2, precision))
    np.testing.assert_allclose(traces, np.einsum("pij,srij->psr", matrices, derivatives), atol=tolerance)


@pytest.mark.parametrize(("precision", "tolerance"), [(float, 1e-9), (np.float32, 1e-5)])
def test_the_fisher_matrix_of_narrow_roots_is_the_textbook_one(precision, tolerance):
    response, derivatives = response_and_matrices(precision)
    profiles = np.zeros((3, len(SPECTRA), RINGS))
    profiles[0, 0, :2], profiles[1, 0, 2:], profiles[2, 1, 1:4] = 1, 2, 3
    bands, whole = [response.covariance(each) for each in profiles], np.tensordot(profiles, derivatives, 2)
    assert all(band.has_root for band in bands)
    weight = np.linalg.inv(np.eye(ELEMENTS) + whole.sum(axis=0) / 30)
    expected = np.einsum("pij,qji->pq", whole @ weight, whole @ weight) / 2
    np.testing.assert_allclose(exact_fisher(bands, weight, ELEMENTS), expected, rtol=tolerance)
