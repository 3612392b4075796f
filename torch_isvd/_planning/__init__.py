"""What was asked for, what each way of getting it costs on this device, and which to try."""
