"""The job file as typed, validated objects."""
