"""What equations are written with: functions that are safe to differentiate, and a parser."""
