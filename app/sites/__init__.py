"""Adds up counts across machines, so that each count reaches the top exactly once.

A **site** counts locally and pushes its sketches to a **host**, which adds them up. A **region**
is both: the host of some sites, and a site of another host. site/ and host/ hold the two halves,
and neither imports the other. The modules beside them are shared.

**Why a push counts once.** A site never says "add these counts". It says "this is all that I have
counted in this **epoch**, at this **version**". An epoch is a random id that lasts until the site
starts from nothing, and the version rises with each write. The host stores the newest push of each
epoch as a **share**, and answers from the sum of the shares. So a repeated or late push changes
nothing, and the next push makes good a lost one.

**A round.** Every few seconds a site takes these steps:

1. It asks its storage which names changed, and **checks in** about those (site/uplink.py).
2. The host says what it holds of those names, and which others it has created, dropped or reset
   (host/check_in.py). The messages are in messages.py.
3. The site compares the reply with its own state, and decides what to push (site/reconcile.py and
   site/offers.py). That decision is a write, so it is on disk before anything is sent. If the host
   ever has a version that the disk does not know of, the disk must have been rolled back.
4. It sends each push (site/pusher.py), and the host replaces the share (host/pushes.py).
5. The name stays on the site's agenda until a later check-in shows that the push has arrived.

Everything else deals with one of these complications:

- **A grouped sketch is large.** After its first push it goes as an **increment**, a sketch of only
  the new rows. The host takes one only on top of the very version that it follows.
- **A window has a long history.** It goes in pages, with only the buckets that the host lacks, and
  the host applies the push when it has them all (uploads.py).
- **The host erases some rows, or changes the spec.** That is a **revision**, which every site
  repeats on its own copies before it pushes again (revisions.py).
- **The host resets or drops a sketch.** The next push would bring the forgotten counts back, and
  most kinds cannot subtract them. So the host **closes** the epoch, and the site begins another
  with only what the host never had. It finds that in its **tail**, where it keeps its latest counts
  apart from the rest (app/ledger/tails.py).
- **The site resets or drops a sketch.** That must take nothing back from the host, so the site
  keeps the epoch's last state as a **final push** (epochs.py).
- **The site's disk is a copy.** Another server may be counting in the same epoch, so the site
  **freezes** it and counts in a new one (epochs.py).
- **A region passes its sites' counts on.** It pushes their sum as a second share, its **relay**.
  To keep tails of its own, it needs a **delta** with each push: a sketch of what that push adds
  (relay.py).
- **A region loses its disk.** The host keeps the old relay, and the region relays only what that
  one lacks (host/takeover.py).
- **The host cannot take some counts,** as when its spec differs. They are **set aside** in a local
  sketch with a new name, and are never thrown away (epochs.py).
"""
