collect_ignore = ["12c3940"]
