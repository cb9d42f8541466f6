-- One row per domain, with its estimates from the full sample.
SELECT * FROM {{ previous }}{{ " WHERE replicate = 0" if of }}
