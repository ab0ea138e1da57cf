"""Running a campaign's sources: functions, workers and the loop that keeps them busy."""
