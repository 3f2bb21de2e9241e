"""The filter of the access procedure that follows the devices by their number of failures."""
