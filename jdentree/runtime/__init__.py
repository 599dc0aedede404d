"""What all folders share: pytrees, arrays, blocks of rows, threads and devices, and argument checks."""
