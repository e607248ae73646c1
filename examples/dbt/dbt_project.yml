name: wages
profile: wages

flags:
  send_anonymous_usage_stats: false
