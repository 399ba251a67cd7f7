"""Everything that the methods share. Nothing in here knows any one method."""
