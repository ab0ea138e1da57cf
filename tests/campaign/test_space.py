import numpy as np
import pytest

from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Input, Source


@pytest.mark.parametrize("kind", ["log", "range"])
def test_a_point_at_a_bound_is_that_bound(kind):
    for low, high in np.random.default_rng(0).integers(1, 999, (50, 2)).cumsum(axis=1) / 10:
        space = Space([Input("x", kind, 0.01, 200)])
        source = Source("handbook", 1, {"x": (low, high)})
        ends = space.encode(space.box(source))
        for encoded in (ends, np.nextafter(ends, ends[::-1]), np.nextafter(ends, [[-9], [999]])):
            assert space.decode(encoded, source).tolist() == [[low], [high]]
        inside = ends + 1e-6 * (ends[::-1] - ends)
        np.testing.assert_allclose(space.encode(space.decode(inside, source)), inside, atol=1e-12)
