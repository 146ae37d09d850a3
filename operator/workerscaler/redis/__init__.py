"""Reaching a server: connections, Sentinel, Cluster, the address guard and the breaker."""
