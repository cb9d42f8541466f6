-- One row. It makes the settings of one call, which end with its transaction or savepoint.
SELECT
    -- The planner knows little of temporary tables, and a wrong guess would make a join quadratic.
    set_config('enable_nestloop', 'off', true),
    -- It overestimates the cells, and would sort all the rows where hashing them is quicker.
    set_config('enable_sort', 'off', true),
    set_config('parallel_tuple_cost', '0', true),
    -- Every scan then reads a table's rows in the same order.
    set_config('synchronize_seqscans', 'off', true),
    set_config('jit', 'off', true),
    set_config('extra_float_digits', '3', true),
    set_config('standard_conforming_strings', 'on', true),
{% if threads %}
    set_config('max_parallel_workers_per_gather', '{{ threads - 1 }}', true),
{% endif %}
{% if memory %}
    set_config('work_mem', {{ dialect.text(memory) }}, true),
{% else %}
    set_config('work_mem', greatest(pg_size_bytes(current_setting('work_mem')) / 1024, 65536) || 'kB', true),
{% endif %}
    current_setting('transaction_isolation') IN ('repeatable read', 'serializable') AS has_snapshot,
    has_database_privilege(current_database(), 'TEMPORARY') AND current_setting('transaction_read_only') = 'off' AS can_stage
