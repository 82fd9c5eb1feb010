"""Any full-duplex radio that has a SoapySDR driver."""
