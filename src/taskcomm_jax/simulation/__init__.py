"""Settings, axes, channel knowledge and the one pipeline. It knows nothing of folders."""
