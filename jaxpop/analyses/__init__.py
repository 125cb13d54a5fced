"""One module or folder per question. Each returns an `xarray.Dataset`."""
