"""The ADALM-Pluto driver, on pyadi-iio and libiio."""
