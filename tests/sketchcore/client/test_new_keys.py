import pytest

from sketchcore import InputError


def test_new_keys_are_told_across_requests(client, name):
    seen = f"{name}-seen"
    client.create(seen, kind="bloom", labels=["app"])
    client.batch_size = 2
    keys, labels = ["a", b"\xff", "a", "a", b"\xff"], {"app": ["x", "x", "x", "y", "x"]}
    for _ in range(2):
        found = client.insert_new(seen, keys, labels=labels, idempotency_key=seen)
        assert list(found) == [True, True, False, True, False]
    assert not client.insert_new(seen, "a", labels={"app": "x"})
    with pytest.raises(InputError, match="no weights"):
        client.insert_new(seen, {"b": 2}, labels={"app": "x"})


@pytest.mark.long
@pytest.mark.parametrize("through", ["keys", "events"])
def test_a_growing_filter_keeps_its_rate_through_a_hundred_flushes(direct, name, through):
    spec, stream = {"kind": "bloom", "capacity": 20, "grow": True}, f"{name}-stream"
    if through == "keys":
        seen = direct.create(f"{name}-seen", spec).name
        buffer = direct.buffered(seen)
    else:
        direct.create_stream(stream, {"views": {"seen": {"field": "id", "spec": spec}}})
        seen, buffer = f"{stream}:seen", direct.buffered_stream(stream)
    with buffer:
        for start in range(0, 10_000, 100):
            keys = range(start, start + 100)
            buffer.insert(keys if through == "keys" else [{"id": key} for key in keys])
            buffer.flush()
    assert all(direct.contains(seen, range(10_000)))
    assert direct.insert_new(seen, range(-5000, 0)).new.mean() > 0.99
