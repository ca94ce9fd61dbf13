"""What every analysis shares: its declaration, arguments, columns, groups, errors, notes and threads."""
