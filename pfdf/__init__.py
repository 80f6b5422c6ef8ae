"""A Packet Flow Description Function for 5G cores."""
