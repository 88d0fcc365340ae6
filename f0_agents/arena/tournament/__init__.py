"""Many races between drivers: the schedule, the stored results and the standings."""
