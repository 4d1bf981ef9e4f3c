import uuid

from tests.app.service.sketches.test_quantile_series import TIMES, filled


def test_a_series_of_quantiles_is_the_librarys(direct):
    sketch, name = filled(labels=["path"]), uuid.uuid4().hex
    direct.create(name, sketch.spec)
    direct.merge(name, sketch)
    for q in (0.5, [1, 0.5]):
        assert direct.series(name, q=q, **TIMES) == sketch.series(q=q, **TIMES)
        assert direct.merged([name]).series(q=q, **TIMES) == sketch.series(q=q, **TIMES)
        assert direct.series(name, q=q, by="path", **TIMES) == sketch.by().series(q=q, **TIMES)
