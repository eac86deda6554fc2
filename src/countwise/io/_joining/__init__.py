"""Make one table of a study's files: choose among them, leave out twins, and join the samples."""
