"""A sketch of any kind for each group of rows, where a group is one value of every label.

Most groups are tiny and a few are huge. A small group is a sorted list of entries, and all the
lists share flat arrays. A group whose list is full gets a sketch of its own. From the bottom up:

    dictionary, index    number the label values and the groups
    codes, lists, store  what is counted in each numbered group
    table                which groups are admitted, and the overflow group that takes the rest
    selection, ranking   `where` and `by`
    matching, bulk,
    series, widening     their parts: finding groups, many answers at once, bounds under overflow
    grouped, window      the sketches that users see
"""
