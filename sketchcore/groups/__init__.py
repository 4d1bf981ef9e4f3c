"""Labels: a sketch of any kind for each group, where a group is one value of every label.

How it is stored. Most groups are tiny and a few are huge, so a Python object for each would cost
far more than its counts. Instead groups are numbered, and their counts lie in shared arrays:

    labels      checks the caller's labels, and packs them beside the rows
    dictionary  gives each label value, and then each group, a number
    codes       turns a row into a code: the least that its kind needs, such as a fingerprint
    store       keeps a sorted list of codes for each group, and a real sketch once that is full
    table       admits groups within the limits, sends other rows to the overflow group, and
                writes and reads the bytes
    grouped     `Grouped`, the sketch that users see, which holds one table
    window      `GroupedWindow`, which holds a `Grouped` for each bucket of time

How it is asked. `where` finds the matching groups, builds one plain sketch from their lists and
sketches, and asks that. `by` merges the groups that agree in some labels, ranks the results, and
answers for one page of them:

    selection   `where` and `by`, as users call them
    ranking     the merging, ranking and paging of `by`
    bulk        answers for all the groups at once, straight from their lists
    overflow    widens the bounds of groups that may have lost rows to the overflow group
    membership  which rows are new to a grouped Bloom filter, and how far it may grow
    answers     the result of `by`
"""
