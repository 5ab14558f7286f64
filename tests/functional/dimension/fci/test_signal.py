import torch

from torchmanifold import functional as F
from torchmanifold import synthetic
from torchmanifold.functional._dimension.fci import _signal


def test_the_projected_responses_did_not_shape_the_components(monkeypatch):
    """With more features than stimuli, the first half's noise would keep all of its variance along its components."""
    projected = []

    def record(points, **options):
        projected.append(points)
        return F.local_fci(synthetic.plane(100), n_centers=5)

    monkeypatch.setattr(_signal, "local_fci", record)
    signal = torch.randn(40, 3) @ torch.linalg.qr(torch.randn(2000, 3)).Q.T
    responses = signal.repeat(2, 1) + 0.1 * torch.randn(80, 2000)
    result = F.signal_fci(responses, torch.arange(40).repeat(2))
    # The variance is 3 of signal and 20 of noise. Independent noise leaves only 0.01 along each component.
    most = (signal.var(dim=0).sum() + 0.01 * result.n_components) / responses.var(dim=0).sum()
    assert result.averaged
    assert 0.5 * most < projected[0].var(dim=0).sum() < most
