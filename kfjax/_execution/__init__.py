"""Running the function of one track over a batch: its layout, threads and devices."""
