-- One value: x of any type, or NULL if it is NaN.
CASE WHEN typeof(x) NOT IN ('DOUBLE', 'FLOAT') OR NOT isnan(TRY_CAST(x AS DOUBLE)) THEN x END
