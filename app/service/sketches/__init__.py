"""What can be done with named sketches. It knows no HTTP and no SQL.

counting   inserts and deletes
changes    creating, listing, merging, resetting and dropping whole sketches
revising   erasing some counts, and changing a spec
filling    notices when a window is no longer near its limit on groups
expiry     dropping those whose time has run out
questions  reads: takes the sketches from the ledger, and merges them if several are asked as one
asking     puts a question to a sketch in hand, as the command line also does for a file
subset     the site, the span and the groups that a read is about
answers    the library's answers, as the data of a reply
specs, limits, foreign   checks of callers' specs and requests, and DataSketches' bytes
"""
