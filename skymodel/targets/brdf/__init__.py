"""The reflectance laws, or bidirectional reflectance distribution functions (BRDFs), one to a file.

A law's file holds its schema, which is what a model file may say, and its compiled kernel. `ward` is a short one to
read first, and docs/contributing/reflectance-law.md shows how to add another. The files that are not laws are:

- `registry`, the list of the laws;
- `schema`, the base class of their schemas;
- `optics`, the arguments of their kernels and the terms that several share;
- `evaluation`, the one compiled function that evaluates a surface of any law.

Equation numbers are those of Henderson (2014), with her misprints mended.
"""
