"""Two arms compared within subgroups."""
