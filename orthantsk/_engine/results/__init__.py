"""What methods return: answers, derivatives and moments with their errors, and their runs."""
