"""What a node does on the air and on the LAN."""
