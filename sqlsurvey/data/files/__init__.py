"""Find and open a source's files, whether they are local, zipped or remote."""
