# twemproxy in front of three servers. For other hosts, change the addresses and keep the names,
# because the names decide which server gets each key.
slabtier:
  listen: 127.0.0.1:11211
  hash: murmur
  distribution: ketama
  timeout: 1000
  # Ejecting a server would send its keys' writes to another server. After a warm restart, the
  # ejected server would then serve stale values.
  auto_eject_hosts: false
  servers:
   - 127.0.0.1:11311:1 one
   - 127.0.0.1:11312:1 two
   - 127.0.0.1:11313:1 three
