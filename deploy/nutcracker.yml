# twemproxy in front of three servers. For other hosts, change the addresses and keep the names: a
# key's server follows from those.
slabtier:
  listen: 127.0.0.1:11211
  hash: murmur
  distribution: ketama
  timeout: 1000
  # Ejecting a server would send its keys' writes elsewhere, and it would come back warm with the
  # values from before them.
  auto_eject_hosts: false
  servers:
   - 127.0.0.1:11311:1 one
   - 127.0.0.1:11312:1 two
   - 127.0.0.1:11313:1 three
