"""PromQL, evaluated on sketches.

A sketch with a window looks like a counter of the same name, with its labels and a label `key`. A
sketch of numbers looks like a native histogram. A query is taken only if the sketches can give what
Prometheus would give on those raw series. Any other is refused, with the nearest form that works.

queries    runs a query, and encodes its result
menus      lists the names, labels and values that a query could ask for
parsing    the parser and its limits, and what a selector's matchers mean
planning   turns a parsed query into readings of sketches and operators on numbers, or refuses it
measures   chooses the question that answers a reading, for the kind of sketch at hand
readings   asks a sketch that question for each step, and turns the answers into series
spans      which buckets answer for each step's range, and how to allow for their time outside it
vectors    series of numbers, and Prometheus's operators on them
formats    Prometheus's ways to write times, durations and numbers
"""
