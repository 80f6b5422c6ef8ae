"""What operators ask and do. The admin API, the console and the metrics all call these."""
