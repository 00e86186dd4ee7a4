"""The stationary queue and its waits, for finite and infinite buffers."""
