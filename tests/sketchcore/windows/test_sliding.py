"""A list of spans gets the answers that each span gets alone, for a few merges each."""

from collections import Counter

import numpy as np
import pytest

import sketchcore
from sketchcore.core.keys import Batch
from sketchcore.core.memory import kept_by
from sketchcore.core.work import watched_by
from sketchcore.groups import window as grouped_window
from sketchcore.windows.selection import SketchQuestion
from sketchcore.windows.sliding import Summing, slide
from tests.sketchcore.windows.test_tiers import EVERY_KIND, EXACT, kind_of
from tests.support.history import DAY, NOW, MemoryStore, rows_before, spans_before, window_of

PAGES = {"labels": ["page"]}
TOTAL = SketchQuestion.of("total")
KEYS = [b"k1", b"k2", b"absent"]
QUESTIONS = [
    *map(SketchQuestion.of, ("total", "distinct", "f2", "recover", "sum", "mean")),
    SketchQuestion.query(KEYS),
    SketchQuestion.of("contains", Batch.of(KEYS)),
    SketchQuestion.of("quantiles", [0.5, 0.99]),
    SketchQuestion.of("rank", [300.0]),
]


def sliding(reach, step, count, end=NOW):
    return [(end - n * step - reach, end - n * step) for n in reversed(range(count))]


SPANS = sliding(40 * DAY, 9 * DAY, 4) + sliding(7000, 1700, 4)


def comparable(answer):
    if isinstance(answer, sketchcore.Estimates | sketchcore.Presence):
        return list(answer), getattr(answer, "false_positive_rate", None)
    return answer


def assert_as_if_asked_alone(window, question, spans=SPANS):
    alone = [window.within(start=start, end=end) for start, end in spans]
    for narrowed in [lambda s: s] + [lambda s: s.where(page=["/1", "/3"])] * bool(window.labels):
        together = narrowed(window.within()).ask_spans(question, spans)
        expected = [narrowed(each).ask(question) for each in alone]
        assert list(map(comparable, together)) == list(map(comparable, expected))
    if not window.labels:
        return
    groups = window.by("page").ask_spans(question, spans)
    for at, selection in enumerate(alone):
        expected = {each.labels["page"]: each.answer for each in selection.by("page").ask(question)}
        assert expected.keys() <= set(groups.values["page"])
        for labels, answers in groups:
            if labels["page"] in expected:
                assert comparable(answers[at]) == comparable(expected[labels["page"]])
            else:  # Its rows may be in the overflow group, if there is one.
                assert (answers[at] is None) == (None not in expected)


@pytest.mark.parametrize("spec", EXACT, ids=kind_of)
def test_kinds_that_merge_exactly_answer_as_if_each_span_were_asked_alone(spec):
    window = window_of(spec | PAGES, rows_before(NOW, 25, spec))
    for question in [each for each in QUESTIONS if each.name in window.supports]:
        assert_as_if_asked_alone(window, question)


@pytest.mark.parametrize("labels", [{}, PAGES, PAGES | {"max_groups": 2}], ids=str)
@pytest.mark.parametrize("spec", [{"kind": "hyperloglog"}, {"kind": "ddsketch"}], ids=kind_of)
def test_closed_buckets_of_two_sites_and_overflow_change_nothing(spec, labels, monkeypatch):
    monkeypatch.setattr(grouped_window, "_PART_BYTES", 64)
    host = window_of(spec | labels).deferring()
    for seed in (1, 2):
        site = window_of(spec | labels, rows_before(NOW, 25, spec, seed))
        site.close_all(MemoryStore())
        host.merge(site)
    for question in [each for each in QUESTIONS if each.name in host.supports]:
        assert_as_if_asked_alone(host, question)


@pytest.mark.parametrize("spec", [each for each in EVERY_KIND if each not in EXACT], ids=kind_of)
def test_the_bounds_of_other_kinds_hold(spec):
    rows = rows_before(NOW, 60, spec)
    window = window_of(spec | PAGES, rows)
    question = SketchQuestion.query([b"k1"]) if "query" in window.supports else TOTAL
    for labels, answers in window.by("page").ask_spans(question, SPANS):
        for (start, end), answer in zip(SPANS, answers, strict=True):
            own = [r for r in rows if start <= r.at < end and r.page == labels["page"]]
            truth = sum(question is TOTAL or row.key == b"k1" for row in own)
            if answer is None:
                assert not own
            else:
                answer = answer if question is TOTAL else answer[0]
                assert answer.lower <= truth <= answer.upper


class Listing:
    """Sums that list their buckets, so that both they and the work can be checked."""

    def __init__(self):
        self.reads, self.merges = Counter(), 0

    def read(self, tier, index):
        self.reads[tier, index] += 1
        return [(tier, index)]

    def merge(self, sums):
        sums = list(sums)
        self.merges += len(sums) - 1
        return [bucket for each in sums for bucket in each]

    def check(self, window, spans):
        def buckets_in(ranges):
            return sorted((t, i) for t, run in ranges for i in window.rings[t].indices_in(run))

        sums = slide(window, window.covers(spans), Summing(self.read, self.merge, len))
        counts = []
        for cover, count, total, edges in sums:
            assert sorted(total or []) == buckets_in(cover.ranges)
            assert sorted(edges or []) == buckets_in(cover.edges)
            counts.append(count)
        assert sum(counts) == len(spans)
        return len(counts)


def full_window(*tiers):
    window = window_of({"kind": "hyperloglog"}, window={"tiers": list(tiers)})
    for ring in window.rings:
        present = ring.tier.steps.bucket_of(NOW)
        ring.fill(dict.fromkeys(range(ring.oldest(present), present + 1), ring.blank()))
    return window


MIDNIGHT = NOW // DAY * DAY


@pytest.mark.parametrize("days", [1, 7, 30, 45, 200])
@pytest.mark.parametrize("tiers", [["400x1d"], ["48x1h", "400x1d", "36x1mo"]], ids=len)
def test_each_bucket_is_read_once_and_a_point_takes_a_few_merges(tiers, days):
    work = Listing()
    work.check(full_window(*tiers), sliding(days * DAY, DAY, 180, MIDNIGHT))
    assert set(work.reads.values()) == {1}
    assert work.merges <= (1 if len(tiers) == 1 else 3) * 180 + 2 * len(work.reads)


def test_steps_shorter_than_a_bucket_share_their_answers():
    window, work = full_window("400x1h"), Listing()
    spans = sliding(DAY, 60, 1400, MIDNIGHT)
    assert work.check(window, spans) <= 2 * 24  # Each hour has a cover with edges and one without.
    assert set(work.reads.values()) == {1}
    answers = window.within().ask_spans(SketchQuestion.of("distinct"), spans)
    assert answers[-2] is answers[-3]


@pytest.mark.parametrize("seed", range(3))
def test_spans_in_any_order_add_up_their_own_buckets(seed):
    spans = [(start, end or NOW) for start, end in spans_before(NOW, 60, seed)]
    Listing().check(full_window("90x1m", "60x1h", "50x1d", "6x1mo"), spans * 2)


def test_a_span_that_is_not_kept_has_no_answer_and_one_kept_in_part_promises_nothing():
    spec = {"kind": "count_min"} | PAGES
    window = window_of(spec, rows_before(NOW, 20, spec, seconds=DAY), {"tiers": ["5x1d"]})
    spans = [(0, 4), (NOW - 9 * DAY, NOW), (NOW + 9 * DAY, NOW + 10 * DAY)]
    for answers in (
        window.within().ask_spans(TOTAL, spans),
        window.by("page").ask_spans(TOTAL, spans)[0].answer,
    ):
        assert (answers[0], answers[1].confidence, answers[2]) == (None, None, None)
    assert not window.by("page").ask_spans(TOTAL, spans[:1])


def test_sums_are_charged_while_they_are_kept_and_the_work_can_be_stopped():
    window = window_of({"kind": "count_min", "width": 4096}, window={"tiers": ["60x1d"]})
    for day in range(60):
        window.insert(np.arange(5000), at=NOW - day * DAY)
    bucket, charges = window.stored_buckets().popitem()[1].nbytes, []
    with kept_by(charges.append) as holding:
        window.series(step="1d", rolling="20d")
        assert holding.size < bucket
    assert 19 * bucket < np.cumsum(charges).max() < 30 * bucket

    def stop_soon(_):
        if next(steps) == 100:
            raise TimeoutError

    steps = iter(range(101))
    with pytest.raises(TimeoutError), watched_by(stop_soon):
        window.series(step="1d", rolling="20d")
