applications:
  # Lists at this level are alternatives: traffic belongs to the application if any entry matches.
  video:
    domains:
      - video.example.com
      - "*.video.example.com"
    flows:
      - permit out ip from 192.0.2.0/25 to assigned

  # Within a named PFD, every list must have an entry that matches.
  music:
    allowedDelay: 60
    pfds:
      streams:
        domains: [music.example.com]
        dnProtocol: TLS_SNI
        flows: [permit out ip from 198.51.100.0/24 443 to assigned]
      podcasts:
        urls: [http://media.example.com/podcasts/]
