"""Zhou and Saad, "Minimum Age of Information in the Internet of Things with Non-uniform Status
Packet Sizes"."""
