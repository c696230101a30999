"""What is minimised: the problem, its scaling, its derivative, and a file for each constraint."""
