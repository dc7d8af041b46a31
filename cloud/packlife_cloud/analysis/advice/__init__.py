"""Keep, service or recycle: what to do, why, by when and at what cost."""
