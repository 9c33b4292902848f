"""What several tasks have in common, but not all. No task imports from another task's folder."""
