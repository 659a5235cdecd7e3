"""Opening, tuning and timing a device through UHD or SoapySDR."""
