"""Tong, Fu and Han, Age-of-Information Oriented Scheduling for Multichannel IoT Systems."""
