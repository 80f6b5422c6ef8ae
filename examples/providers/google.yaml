# Google Cloud in Belgium. Each item has one of the two kinds of prefix.
google-cloud-belgium:
  from:
    - source: https://www.gstatic.com/ipranges/cloud.json
      select: "prefixes[?scope=='europe-west1'].[ipv4Prefix, ipv6Prefix]"
