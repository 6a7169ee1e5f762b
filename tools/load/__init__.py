"""The load test: many clients that mix reads, writes and interrupts, and check every answer."""
