"""Channel codes: the LDPC code of 5G NR, its transport blocks, and the interface of any code."""
