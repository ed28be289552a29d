"""The paper's real data, through a real server."""

import pytest
from scipy.io import loadmat

from tests.support.public_data import public_file


@pytest.mark.parametrize("form", ["npy", "mat"])
def test_flow_injection_data_gives_the_known_clusters(server, form):
    path = public_file("fia.mat")
    folded = loadmat(path)["X"].reshape((12, 100, 89), order="F")

    job_id = server.submit(folded if form == "npy" else path.read_bytes(), epsilon=0.00013)

    modes = server.result(job_id)["modes"]
    clusters = [[group["indices"] for group in mode["clusters"]] for mode in modes]
    assert clusters == [[[6, 10, 11]], [list(range(7))], [list(range(28, 48))]]
    for name, largest in (
        ("eigenvalues", [244.276571, 68.044028, 32.476365]),
        ("marginals", [6.047637, 21.465830, 43.675689]),
    ):
        assert [max(mode["diagnostics"][name]) for mode in modes] == pytest.approx(
            largest, abs=1e-6
        )
