"""What everything else is built on: checks, errors, noise, results and the Kalman algebra."""
