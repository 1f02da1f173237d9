"""What is stored of a job: its plan, its runs' records, and the archive of both."""
