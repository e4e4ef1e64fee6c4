"""Progress lines, results on disk, checkpoints, plots and measurement files."""
