"""The public methods, one to a file. Each is a settings class and a study that plans its tasks."""
