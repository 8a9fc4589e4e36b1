"""Several users as one link, whose streams are theirs in turn."""
