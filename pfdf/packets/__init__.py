"""Applies PFDs to packets: in a capture, and live with nftables. The server never imports this."""
