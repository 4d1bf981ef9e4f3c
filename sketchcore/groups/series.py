"""A series for each of some groups, with one pass over each bucket."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketchcore.groups.answers import LabelValue
from sketchcore.groups.matching import Filter, overflow_of, rows_by
from sketchcore.groups.ranking import Page, Question, ranked
from sketchcore.groups.table import Table

Values = Mapping[str, Sequence[LabelValue]]  # for each label, its value in each group


def answers_in(
    table: Table, where: Filter, by: Sequence[int], wanted: Values, question: Question
) -> list[Any]:
    """One bucket's answer for each wanted group, whether it has that group or not."""
    rows, overflow = rows_by([table], table.coding, where, by), overflow_of([table])
    keys = list(zip(*wanted.values(), strict=True))
    present = zip(*(c.decoded() for c in rows.index.columns(rows.groups, rows.labels)), strict=True)
    is_wanted = np.fromiter(map(set(keys).__contains__, present), np.bool_, len(rows.groups))
    rows = replace(rows, groups=rows.groups[is_wanted], is_partial=rows.is_partial[is_wanted])
    found = ranked(rows, list(wanted), question, overflow, Page("labels"))
    answers = dict(zip(zip(*found.values.values(), strict=True), found.answers, strict=True))
    spilled = overflow.sketch if overflow else table.coding.model
    answers[(None,) * len(by)] = question.of_overflow(spilled)
    absent = question.answer(table.coding.model, overflow, is_partial=True)
    return [answers.get(key, absent) for key in keys]
