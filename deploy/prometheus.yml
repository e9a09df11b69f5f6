rule_files: [alerts.yml]
scrape_configs:
  - job_name: gmcp
    scrape_interval: 15s
    # With keys on, add:  authorization: {credentials_file: FILE_WITH_A_READ_KEY}
    static_configs:
      - targets: ["127.0.0.1:8000"]
