"""One function over many starts: chunks, threads, devices and hosts. Private."""
