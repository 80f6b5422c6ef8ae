# Amazon S3 in Ireland, over HTTPS. The file is downloaded once, though it is named twice.
s3-ireland:
  from:
    - source: https://ip-ranges.amazonaws.com/ip-ranges.json
      select: "prefixes[?service=='S3' && region=='eu-west-1'].ip_prefix"
      ports: 443
    - source: https://ip-ranges.amazonaws.com/ip-ranges.json
      select: "ipv6_prefixes[?service=='S3' && region=='eu-west-1'].ipv6_prefix"
      ports: 443
