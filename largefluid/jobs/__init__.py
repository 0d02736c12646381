"""Job files, and one solve of a job: its plan, its report and its stored result."""
