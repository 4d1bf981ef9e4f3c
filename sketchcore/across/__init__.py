"""Questions across spans: set expressions, and what changed since an earlier span."""
