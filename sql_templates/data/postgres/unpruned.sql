-- One row. Until the next rollback, every filter shows in a query's plan as the rows that it removed.
SELECT
    set_config('enable_partition_pruning', 'off', true),
    set_config('constraint_exclusion', 'off', true),
    set_config('enable_indexscan', 'off', true),
    set_config('enable_bitmapscan', 'off', true),
    set_config('enable_mergejoin', 'off', true),
    set_config('max_parallel_workers_per_gather', '0', true)
