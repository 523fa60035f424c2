"""From predictions to scores, intervals, tests and a verdict. Nothing here touches a file."""
