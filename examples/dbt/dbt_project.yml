name: schools
profile: schools
flags:
  send_anonymous_usage_stats: false
models:
  schools:
    +materialized: table
