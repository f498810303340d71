"""Reading FITS frames, and interpreting the headers that different capture programs write.

Start at `read`, which turns a file into the records of `frame`. It takes the time of mid-exposure from `timing`, and
the pointing, scale and site from `pointing`; both read the header through the tolerant getters of `cards`. `preview`
stretches a frame for display, and `buffers` reuses the memory of images.
"""
