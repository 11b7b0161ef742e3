"""Running a study: the driver and its progress bar."""
