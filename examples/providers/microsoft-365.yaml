# Exchange's names and addresses, and the media of Teams. Microsoft asks for a GUID of your own as clientrequestid.
exchange-online:
  from:
    - source: &endpoints https://endpoints.office.com/endpoints/worldwide?clientrequestid=00000000-0000-4000-8000-000000000000
      select: "[?serviceArea=='Exchange'].[urls, ips]"
teams-media:
  from:
    - source: *endpoints
      select: "[?serviceArea=='Skype' && udpPorts].ips"
      protocol: udp
      ports: 3478-3481
