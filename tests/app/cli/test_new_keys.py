def test_insert_new_lists_which_keys_were_new(sketchd):
    sketchd("create fresh bloom grow=true --labels app --window 2x1d")
    shown = sketchd("insert-new fresh a b a --label app=x").out
    assert [line.split() for line in shown.splitlines()] == [
        ["yes", "a"],
        ["yes", "b"],
        ["no", "a"],
    ]
    only = sketchd("insert-new fresh b c --label app=x --only-new --json")
    assert only["results"] == [{"item": "c", "new": True}]
    assert sketchd("distinct --sketch fresh --json")["estimate"] == 3
