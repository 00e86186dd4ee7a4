"""State the targets, get the settings: `tune` and `dimension`, for any model."""
