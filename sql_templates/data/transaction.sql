-- One row: the number of the transaction that this query runs in.
SELECT txid_current() AS number
