"""Write rows as SPSS and Stata files, and report any value or label that had to change."""
