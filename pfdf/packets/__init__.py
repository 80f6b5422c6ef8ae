"""Applies PFDs to packets: in a capture with tshark, and live with nftables. The server never imports this."""
