"""Running a job: threads, memory, progress, random streams and files that appear whole."""
