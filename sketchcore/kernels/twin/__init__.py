"""The NumPy kernel: the definition of every native function, and the fallback without one."""

from sketchcore.kernels.twin.bits import bits_add
from sketchcore.kernels.twin.bloom import bloom_add, bloom_add_new, bloom_merge, bloom_test
from sketchcore.kernels.twin.centroids import centroids_add, centroids_compress, sum_exactly
from sketchcore.kernels.twin.coupons import decode_coupons, encode_coupons
from sketchcore.kernels.twin.distinct import (
    gather_below,
    gather_sampled,
    insert_entries,
    lower_minima,
    mark_unseen,
    raise_levels,
    residue_entries,
    residues_add,
)
from sketchcore.kernels.twin.encoding import (
    decode_counters,
    decode_gaps,
    decode_ones,
    encode_counters,
    encode_gaps,
    encode_ones,
)
from sketchcore.kernels.twin.fingerprint import datasketches_coupons, fingerprint_keys
from sketchcore.kernels.twin.invertible import invertible_add, invertible_divide, invertible_merge
from sketchcore.kernels.twin.keys import (
    count_lines,
    drop_blank_lines,
    pack_integers,
    pack_keys,
    split_lines,
)
from sketchcore.kernels.twin.lists import lists_add, lists_pack
from sketchcore.kernels.twin.morris import morris_add, morris_merge
from sketchcore.kernels.twin.numbers import buckets_add, buckets_find, parse_numbers
from sketchcore.kernels.twin.registers import (
    count_registers,
    decode_registers,
    encode_registers,
    make_coupons,
    mark_raising,
    raise_counted,
    raise_registers,
)
from sketchcore.kernels.twin.signs import signed_add, signed_add_all, signed_median
from sketchcore.kernels.twin.summary import summary_add, summary_find, summary_tally
from sketchcore.kernels.twin.table import table_add, table_least, table_products, table_running
from sketchcore.kernels.twin.texts import decode_texts, gather_spans, number_texts, text_words
from sketchcore.kernels.twin.tracker import (
    tracker_find,
    tracker_leavers,
    tracker_offer,
    tracker_score,
)

__all__ = [
    "bits_add",
    "bloom_add",
    "bloom_add_new",
    "bloom_merge",
    "bloom_test",
    "buckets_add",
    "buckets_find",
    "centroids_add",
    "centroids_compress",
    "count_lines",
    "count_registers",
    "datasketches_coupons",
    "decode_counters",
    "decode_coupons",
    "decode_gaps",
    "decode_ones",
    "decode_registers",
    "decode_texts",
    "drop_blank_lines",
    "encode_counters",
    "encode_coupons",
    "encode_gaps",
    "encode_ones",
    "encode_registers",
    "fingerprint_keys",
    "gather_below",
    "gather_sampled",
    "gather_spans",
    "insert_entries",
    "invertible_add",
    "invertible_divide",
    "invertible_merge",
    "lists_add",
    "lists_pack",
    "lower_minima",
    "make_coupons",
    "mark_raising",
    "mark_unseen",
    "morris_add",
    "morris_merge",
    "number_texts",
    "pack_integers",
    "pack_keys",
    "parse_numbers",
    "raise_counted",
    "raise_levels",
    "raise_registers",
    "residue_entries",
    "residues_add",
    "signed_add",
    "signed_add_all",
    "signed_median",
    "split_lines",
    "sum_exactly",
    "summary_add",
    "summary_find",
    "summary_tally",
    "table_add",
    "table_least",
    "table_products",
    "table_running",
    "text_words",
    "tracker_find",
    "tracker_leavers",
    "tracker_offer",
    "tracker_score",
]
