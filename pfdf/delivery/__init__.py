"""Takes changes from the log to SMFs, and reports to AFs. No request ever waits for this."""
