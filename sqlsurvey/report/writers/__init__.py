"""One writer for each format. All but `exports` take a `Grid`, and know nothing of surveys."""
