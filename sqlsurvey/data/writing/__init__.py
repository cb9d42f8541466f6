"""Write rows as SPSS and Stata files, and say what such a file can not hold."""
